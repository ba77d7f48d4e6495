//! One connection's place in its conversation.

use crate::exchange::{Exchange, Pause};
use crate::host::Protocol;
use crate::login::{Attempts, Login};
use crate::lookahead::Group;
use crate::step::{Continuation, Step};
use crate::{binary, text};

#[derive(Default)]
pub struct Session {
    protocol: Option<Protocol>,
    continuation: Option<Continuation>,
    /// How much of the input is known to hold no line end.
    scanned: usize,
    /// How much of the input has had its items prefetched.
    prefetched: usize,
    /// `None` if the client need not log in.
    attempts: Option<Attempts>,
}

impl Session {
    /// It serves its client only after a login, whose ways also decide the protocol.
    pub fn with_login(login: Login) -> Self {
        Self { attempts: Some(Attempts::new(login)), ..Self::default() }
    }

    pub fn awaits_login(&self) -> bool {
        self.attempts.as_ref().is_some_and(|attempts| !attempts.has_succeeded)
    }

    /// Whether the client has asked for `stats libkv` instead of logging in.
    pub fn has_identified(&self) -> bool {
        self.attempts.as_ref().is_some_and(|attempts| attempts.has_identified)
    }

    /// Carries out one command, or one part of a long one, and returns how many bytes of `input`
    /// that used. The next call's input must start with the rest.
    pub fn step(&mut self, input: &[u8], x: &mut Exchange<'_>) -> Result<usize, Pause> {
        debug_assert!(self.scanned <= input.len(), "input that was not consumed must come again");
        if self.prefetched == 0 && !self.awaits_login() {
            self.prefetched =
                Group::prefetch(input, x, |input, group| self.find_keys(input, group));
        }
        let step = match &mut self.continuation {
            None => self.begin(input, x)?,
            Some(Continuation::Skip(_)) if input.is_empty() => return Err(Pause::NeedsInput),
            Some(Continuation::Skip(left)) => {
                Step::skipping(input.len().min(*left), left.saturating_sub(input.len()))
            }
            Some(Continuation::MultiGet(get)) => {
                let consumed = get.next(input, x)?;
                Step::within(consumed, *get)
            }
            Some(Continuation::Dump(dump)) => {
                if dump.next(x) {
                    return Ok(0);
                }
                Step::done(0)
            }
        };
        debug_assert!(step.consumed <= input.len());
        (self.continuation, self.scanned) = (step.continuation, 0);
        self.prefetched = self.prefetched.saturating_sub(step.consumed);
        Ok(step.consumed)
    }

    /// Whether the last step ended a command.
    pub fn is_between_commands(&self) -> bool {
        self.continuation.is_none()
    }

    pub fn speaks_text(&self) -> bool {
        self.protocol == Some(Protocol::Text)
    }

    fn find_keys(&self, input: &[u8], group: &mut Group<'_>) -> usize {
        match (&self.continuation, input) {
            (None, [binary::REQUEST, ..]) => binary::find_keys(input, group),
            (None, _) => group.add_lines(input),
            (Some(Continuation::MultiGet(get)), _) => {
                group.add_words(&input[..input.len().min(get.keys_bytes)])
            }
            _ => 0,
        }
    }

    fn begin(&mut self, input: &[u8], x: &mut Exchange<'_>) -> Result<Step, Pause> {
        let &first = input.first().ok_or(Pause::NeedsInput)?;
        let guess = if first == binary::REQUEST { Protocol::Binary } else { Protocol::Text };
        if let Some(attempts) = &mut self.attempts {
            match self.protocol.get_or_insert(guess) {
                Protocol::Text if !attempts.has_succeeded => {
                    return text::log_in(input, attempts, x);
                }
                Protocol::Binary if !attempts.has_succeeded || binary::is_sasl(input) => {
                    return binary::log_in(input, attempts, x);
                }
                _ => {}
            }
        }
        match self.protocol.get_or_insert(x.rules.protocol.unwrap_or(guess)) {
            Protocol::Text => text::begin(input, &mut self.scanned, x),
            Protocol::Binary => binary::begin(input, x),
        }
    }
}
