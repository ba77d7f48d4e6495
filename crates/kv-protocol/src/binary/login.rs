//! The binary protocol before a login, which is SASL with the mechanism PLAIN (RFC 4616).

use kv_store::MAX_KEY_BYTES;
use zerocopy::FromBytes;

use super::packet::{Header, REQUEST, Response, Status};
use super::request::Request;
use crate::exchange::{Exchange, Pause};
use crate::host::VERSION;
use crate::login::{Attempts, LONGEST_TOKEN_BYTES};
use crate::step::Step;

const GET_VERSION: u8 = 0x0b;
const LIST_MECHANISMS: u8 = 0x20;
const AUTHENTICATE: u8 = 0x21;
const STEP: u8 = 0x22;
const PLAIN: &[u8] = b"PLAIN";
/// PLAIN may name the user twice.
const LONGEST_BODY_BYTES: usize = MAX_KEY_BYTES + 2 * LONGEST_TOKEN_BYTES;

pub(crate) fn is_sasl(input: &[u8]) -> bool {
    matches!(input, [REQUEST, LIST_MECHANISMS..=STEP, ..])
}

pub(crate) fn log_in(
    input: &[u8],
    attempts: &mut Attempts,
    x: &mut Exchange<'_>,
) -> Result<Step, Pause> {
    let (header, rest) = Header::read_from_prefix(input).map_err(|_| Pause::NeedsInput)?;
    if header.magic != REQUEST {
        return Err(Pause::Close);
    }
    let (key_len, body_len) = (usize::from(header.key_len.get()), header.body_len.get() as usize);
    let is_allowed =
        attempts.login.sasl && matches!(header.opcode, GET_VERSION | LIST_MECHANISMS..=STEP);
    if !is_allowed || header.extras_len > 0 || !(key_len..=LONGEST_BODY_BYTES).contains(&body_len) {
        Response::failure(Status::Forbidden).send(&header, x.out);
        return Err(Pause::Close);
    }
    let (key, value) = rest.get(..body_len).ok_or(Pause::NeedsInput)?.split_at(key_len);
    let request =
        Request { header, quiet: false, extras: &[], key, value_len: value.len(), rest: value };
    let was_logged_in = attempts.has_succeeded;
    match (header.opcode, key) {
        (GET_VERSION, _) => request.succeed(0, VERSION.as_bytes(), x),
        (LIST_MECHANISMS, _) => request.succeed(0, PLAIN, x),
        // A client may wait to be asked for its password.
        (AUTHENTICATE, PLAIN) if value.is_empty() => {
            Response { status: Some(Status::Continue), ..Response::default() }.send(&header, x.out);
        }
        (AUTHENTICATE | STEP, PLAIN) if check(value, attempts, x) => {
            request.succeed(0, b"Authenticated", x);
        }
        _ => request.fail(Status::Forbidden, x),
    }
    // A connection that has been served cannot go back to the limits of one that waits.
    if was_logged_in && !attempts.has_succeeded {
        return Err(Pause::Close);
    }
    attempts.count_request()?;
    Ok(Step::done(input.len() - rest.len() + body_len))
}

/// The message names whom to act as, the user and the password. Nobody may act as another.
fn check(message: &[u8], attempts: &mut Attempts, x: &Exchange<'_>) -> bool {
    let mut parts = message.splitn(3, |&byte| byte == 0);
    match (parts.next(), parts.next(), parts.next()) {
        (Some(role), Some(user), Some(password)) if role.is_empty() || role == user => {
            attempts.check(user, password, x)
        }
        // No user has an empty name, so this counts as a wrong password.
        _ => attempts.check(b"", b"", x),
    }
}
