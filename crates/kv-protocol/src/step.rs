//! What one step of a session has done, and what it leaves for the next.

use crate::dump::Dump;
use crate::multi_get::MultiGet;

/// What is left of a command that takes several steps.
pub(crate) enum Continuation {
    /// This many bytes of input are to be dropped.
    Skip(usize),
    MultiGet(MultiGet),
    Dump(Box<Dump>),
}

/// How much input a step has consumed, and what comes of it.
pub(crate) struct Step {
    pub consumed: usize,
    pub continuation: Option<Continuation>,
}

impl Step {
    pub fn done(consumed: usize) -> Self {
        Self { consumed, continuation: None }
    }

    pub fn then(consumed: usize, continuation: Continuation) -> Self {
        Self { consumed, continuation: Some(continuation) }
    }

    /// The multi-get goes on unless it has used up its line.
    pub fn within(consumed: usize, get: MultiGet) -> Self {
        if get.is_done() {
            Self::done(consumed)
        } else {
            Self::then(consumed, Continuation::MultiGet(get))
        }
    }

    pub fn skipping(consumed: usize, skipped: usize) -> Self {
        Self { consumed, continuation: (skipped > 0).then_some(Continuation::Skip(skipped)) }
    }
}
