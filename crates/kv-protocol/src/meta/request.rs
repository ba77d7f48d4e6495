//! A meta command's key and flags.

use base64::Engine;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig};
use kv_store::{Expiry, MAX_KEY_BYTES};

use crate::errors::BAD_FORMAT;
use crate::exchange::Exchange;
use crate::line::{Line, expiry, integer};
use crate::reply::Reply;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);
const MAX_WORDS: usize = 20;
/// With its flag.
const MAX_OPAQUE_BYTES: usize = 32;
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";
const NO_ALIASES: &str = "CLIENT_ERROR the flag E is not allowed in a pool with a backup or -M";
/// All that `md` and `ma` say about any bad flag.
pub(super) const BAD_FLAG: &str = "CLIENT_ERROR invalid or duplicate flag";
/// `mg` says it in other words.
pub(super) const TOO_MANY_FLAGS: &str = "CLIENT_ERROR options flags too long";

pub(super) struct Request<'a> {
    /// As it was sent.
    name: &'a [u8],
    decoded: Option<([u8; MAX_KEY_BYTES], usize)>,
    flags: &'a [&'a [u8]],
    /// One bit for each flag's character.
    present: u128,
    pub ttl: Option<Expiry>,
    pub vivify: Option<Expiry>,
    pub recache: Option<Expiry>,
    pub cas: Option<u64>,
    new_cas: Option<u64>,
    pub client_flags: u32,
    pub mode: Option<u8>,
    pub initial: u64,
    pub delta: u64,
}

/// What every command checks first. `too_many` is its way of saying so.
pub(super) fn check_line(line: &Line<'_>, too_many: &'static str) -> Result<(), &'static str> {
    match line.words().len() {
        1 => Err("ERROR"),
        _ if line.key().is_none() => Err(BAD_FORMAT),
        ..=MAX_WORDS => Ok(()),
        _ => Err(too_many),
    }
}

impl<'a> Request<'a> {
    pub fn parse(name: &'a [u8], flags: &'a [&'a [u8]]) -> Result<Self, &'static str> {
        let mut request = Self {
            name,
            decoded: None,
            flags,
            present: 0,
            ttl: None,
            vivify: None,
            recache: None,
            cas: None,
            new_cas: None,
            client_flags: 0,
            mode: None,
            initial: 0,
            delta: 1,
        };
        // A bad flag is reported at once, and of bad tokens the last.
        let mut result = Ok(());
        for word in flags {
            let (flag, token) = (word[0], &word[1..]);
            if flag >= 127 || request.has(flag) {
                return Err("CLIENT_ERROR duplicate flag");
            } else if !b"bcCDEfFhIJklLMNOPqRstTuvx".contains(&flag) {
                return Err("CLIENT_ERROR invalid flag");
            }
            request.present |= 1 << flag;
            result = match (request.take(flag, token), result) {
                (Err(BAD_FORMAT), earlier @ Err(_)) => earlier,
                (this, earlier) => this.and(earlier),
            };
        }
        result.map(|()| request)
    }

    fn take(&mut self, flag: u8, token: &[u8]) -> Result<(), &'static str> {
        match flag {
            b'b' => {
                let mut key = [0; MAX_KEY_BYTES];
                let len = BASE64.decode_slice(self.name, &mut key).ok().filter(|&len| len > 0);
                self.decoded = Some((key, len.ok_or("CLIENT_ERROR error decoding key")?));
            }
            b'T' => self.ttl = Some(expiry(token).ok_or(BAD_TOKEN)?),
            b'N' => self.vivify = Some(expiry(token).ok_or(BAD_TOKEN)?),
            b'R' => self.recache = Some(expiry(token).ok_or(BAD_TOKEN)?),
            b'C' => self.cas = Some(integer(token).ok_or(BAD_TOKEN)?),
            b'E' => self.new_cas = Some(integer(token).ok_or(BAD_TOKEN)?),
            b'F' => self.client_flags = integer(token).ok_or(BAD_FORMAT)?,
            b'M' if token.len() != 1 => return Err("CLIENT_ERROR incorrect length for M token"),
            b'M' => self.mode = Some(token[0]),
            b'J' => {
                self.initial = integer(token).ok_or("CLIENT_ERROR invalid numeric initial value")?
            }
            b'D' => {
                self.delta = integer(token).ok_or("CLIENT_ERROR invalid numeric delta value")?
            }
            _ => {}
        }
        Ok(())
    }

    pub fn check_opaque(&self) -> Result<(), &'static str> {
        let too_long =
            self.flags.iter().any(|word| word[0] == b'O' && word.len() > MAX_OPAQUE_BYTES);
        if too_long { Err("CLIENT_ERROR opaque token too long") } else { Ok(()) }
    }

    /// The token that the item is to have if it changes.
    pub fn chosen_token(&self, x: &Exchange<'_>) -> Result<Option<u64>, &'static str> {
        match self.new_cas.filter(|_| x.rules.cas) {
            Some(_) if !x.allows_aliases() => Err(NO_ALIASES),
            chosen => Ok(chosen),
        }
    }

    pub fn key(&self) -> &[u8] {
        self.decoded.as_ref().map_or(self.name, |(key, len)| &key[..*len])
    }

    pub fn has(&self, flag: u8) -> bool {
        debug_assert!(flag.is_ascii());
        self.present >> flag & 1 == 1
    }

    /// Flags act in their order. This is the expiry that those before `stop` have set, if any.
    pub fn expiry_until(&self, stop: u8, created: bool) -> Option<Expiry> {
        let earlier = self.flags.iter().map(|word| word[0]).take_while(|&flag| flag != stop);
        earlier.fold(None, |expiry, flag| match flag {
            b'T' => self.ttl,
            b'N' if created => self.vivify,
            _ => expiry,
        })
    }

    /// The expiry that all the flags together have set, if any.
    pub fn final_expiry(&self, created: bool) -> Option<Expiry> {
        // No flag is a zero byte.
        self.expiry_until(0, created)
    }

    /// What `t` says of an item that was to expire at this second.
    pub fn shown_ttl(&self, expires: u32, created: bool, x: &Exchange<'_>) -> i64 {
        x.ttl(self.expiry_until(b't', created).map_or(expires, |expiry| x.store.second_of(expiry)))
    }

    /// Returns the opaque token, the key, and any flag for which `figure` has a number.
    pub fn echo(&self, out: &mut Vec<u8>, mut figure: impl FnMut(u8) -> Option<i128>) {
        for word in self.flags {
            match word[0] {
                b'O' => {
                    out.put(" ").put(word);
                }
                b'k' => {
                    out.put(" k").put(self.name).put(if self.has(b'b') { " b" } else { "" });
                }
                flag => {
                    if let Some(figure) = figure(flag) {
                        out.put([b' ', flag]).number(figure);
                    }
                }
            }
        }
    }
}
