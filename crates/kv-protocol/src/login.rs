//! What a client must do before it is served, and how little it may ask until then.

use crate::exchange::{Exchange, Pause};

/// For a user's name and password together, with what parts them.
pub(crate) const LONGEST_TOKEN_BYTES: usize = 4096;
const MOST_REQUESTS: u8 = 100;
const MOST_WRONG_PASSWORDS: u8 = 10;

/// The ways in which a client may log in. With none, it is never served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Login {
    /// By a `set` whose value is the name and the password.
    pub text: bool,
    /// By SASL PLAIN in the binary protocol.
    pub sasl: bool,
    /// Whether it may send the text `stats libkv` instead, which ends the connection.
    pub may_identify: bool,
}

/// How far a session has come with its login.
pub(crate) struct Attempts {
    pub login: Login,
    pub has_succeeded: bool,
    pub has_identified: bool,
    requests: u8,
    wrong_passwords: u8,
}

impl Attempts {
    pub fn new(login: Login) -> Self {
        Self { login, has_succeeded: false, has_identified: false, requests: 0, wrong_passwords: 0 }
    }

    /// Returns whether the password is right.
    pub fn check(&mut self, user: &[u8], password: &[u8], x: &Exchange<'_>) -> bool {
        let is_right = x.host.check_password(user, password);
        self.has_succeeded = is_right;
        self.wrong_passwords += u8::from(!is_right);
        is_right
    }

    /// Call after each reply. It hangs up on a client that has had its chances.
    pub fn count_request(&mut self) -> Result<(), Pause> {
        if self.has_succeeded {
            return Ok(());
        }
        self.requests += 1;
        if self.requests == MOST_REQUESTS || self.wrong_passwords == MOST_WRONG_PASSWORDS {
            return Err(Pause::Close);
        }
        Ok(())
    }
}
