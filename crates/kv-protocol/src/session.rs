//! One connection's place in its conversation.

use crate::text::{Dump, MultiGet};
use crate::{Exchange, Protocol, binary, text};

/// Why a step did nothing. It has consumed no input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    NeedsInput,
    /// Somebody holds a lock: try again soon.
    Locked,
    /// The heap is being replaced: try again, with the new one if it is ready.
    Moving,
    /// Send the output, and hang up.
    Close,
}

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

    pub fn skipping(consumed: usize, skipped: usize) -> Self {
        Self { consumed, sequel: (skipped > 0).then_some(Sequel::Skip(skipped)) }
    }
}

#[derive(Default)]
pub struct Session {
    protocol: Option<Protocol>,
    sequel: Option<Sequel>,
    /// How much of the input is known to hold no line end.
    scanned: usize,
}

impl Session {
    /// Carries out one command, or one part of a long one, and returns how many bytes of `input`
    /// that used. The next call's input must start with the rest.
    pub fn step(&mut self, input: &[u8], x: &mut Exchange<'_>) -> Result<usize, Pause> {
        let step = match &mut self.sequel {
            None => self.begin(input, x)?,
            Some(Sequel::Skip(_)) if input.is_empty() => return Err(Pause::NeedsInput),
            Some(Sequel::Skip(left)) => {
                Step::skipping(input.len().min(*left), left.saturating_sub(input.len()))
            }
            Some(Sequel::MultiGet(rest)) => rest.next(input, x)?,
            Some(Sequel::Dump(dump)) => {
                if dump.next(x) {
                    return Ok(0);
                }
                Step::done(0)
            }
        };
        (self.sequel, self.scanned) = (step.sequel, 0);
        Ok(step.consumed)
    }

    /// Whether the last step ended a command.
    pub fn is_between_commands(&self) -> bool {
        self.sequel.is_none()
    }

    pub fn speaks_text(&self) -> bool {
        self.protocol == Some(Protocol::Text)
    }

    fn begin(&mut self, input: &[u8], x: &mut Exchange<'_>) -> Result<Step, Pause> {
        let &first = input.first().ok_or(Pause::NeedsInput)?;
        let guess = if first == binary::REQUEST { Protocol::Binary } else { Protocol::Text };
        match self.protocol.get_or_insert(x.rules.protocol.unwrap_or(guess)) {
            Protocol::Text => text::begin(input, &mut self.scanned, x),
            Protocol::Binary => binary::begin(input, x),
        }
    }
}
