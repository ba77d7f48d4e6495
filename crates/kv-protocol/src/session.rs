//! One connection's place in its conversation.

use crate::step::{Sequel, Step};
use crate::{Exchange, Pause, Protocol, binary, text};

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
            Some(Sequel::MultiGet(get)) => {
                let consumed = get.next(input, x)?;
                Step::within(consumed, *get)
            }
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
