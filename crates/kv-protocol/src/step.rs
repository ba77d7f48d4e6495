//! What one step of a session has done, and what it leaves for the next.

use crate::dump::Dump;
use crate::multi_get::MultiGet;

/// What is left of a command that takes several steps.
pub(crate) enum Sequel {
    /// This many bytes of input are to be dropped.
    Skip(usize),
    MultiGet(MultiGet),
    Dump(Box<Dump>),
}

/// How much input a step has consumed, and what comes of it.
pub(crate) struct Step {
    pub consumed: usize,
    pub sequel: Option<Sequel>,
}

impl Step {
    pub fn done(consumed: usize) -> Self {
        Self { consumed, sequel: None }
    }

    pub fn then(consumed: usize, sequel: Sequel) -> Self {
        Self { consumed, sequel: Some(sequel) }
    }

    /// The multi-get goes on unless it has used up its line.
    pub fn within(consumed: usize, get: MultiGet) -> Self {
        if get.is_done() {
            Self::done(consumed)
        } else {
            Self::then(consumed, Sequel::MultiGet(get))
        }
    }

    pub fn skipping(consumed: usize, skipped: usize) -> Self {
        Self { consumed, sequel: (skipped > 0).then_some(Sequel::Skip(skipped)) }
    }
}
