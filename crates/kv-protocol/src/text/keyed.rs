//! `incr`, `decr`, `touch` and `delete`.

use kv_store::{Arithmetic, Declined, Direction};

use super::answer::answer_or_fail;
use crate::errors::{BAD_EXPIRY, BAD_FORMAT, NOT_NUMERIC};
use crate::exchange::{Exchange, Pause};
use crate::line::{Line, expiry, integer};
use crate::reply::Reply;

pub(super) fn count(
    line: &Line<'_>,
    direction: Direction,
    x: &mut Exchange<'_>,
) -> Result<(), Pause> {
    let mut digits = itoa::Buffer::new();
    let reply = match (line.key(), integer(line.words()[2])) {
        (None, _) => Ok(BAD_FORMAT),
        (_, None) => Ok("CLIENT_ERROR invalid numeric delta argument"),
        (Some(key), Some(delta)) => {
            let arithmetic = Arithmetic { direction, delta, ..Arithmetic::default() };
            x.attempt(x.writer.count(key, &arithmetic))?.map(|outcome| match outcome {
                Ok(counted) => digits.format(counted.value),
                Err(Declined::NotNumeric) => NOT_NUMERIC,
                Err(_) => "NOT_FOUND",
            })
        }
    };
    answer_or_fail(line, reply, x);
    Ok(())
}

pub(super) fn touch(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<(), Pause> {
    let reply = match (line.key(), expiry(line.words()[2])) {
        (None, _) => Ok(BAD_FORMAT),
        (_, None) => Ok(BAD_EXPIRY),
        (Some(key), Some(expiry)) => {
            x.attempt(x.touch(key, expiry))?.map(|item| item.map_or("NOT_FOUND", |_| "TOUCHED"))
        }
    };
    answer_or_fail(line, reply, x);
    Ok(())
}

pub(super) fn delete(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<(), Pause> {
    let options = &line.words()[2..];
    let is_valid = matches!(options, [] | [b"0"] | [b"noreply"] | [b"0", b"noreply"]);
    let reply = match line.key() {
        _ if !is_valid => {
            Ok("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]")
        }
        None => Ok(BAD_FORMAT),
        Some(key) => {
            let outcome = x.attempt(x.writer.delete(key, None))?;
            outcome.map(|outcome| if outcome.is_ok() { "DELETED" } else { "NOT_FOUND" })
        }
    };
    match reply {
        // The key itself may be "noreply".
        Ok(reply) if options.is_empty() => x.out.line(reply),
        reply => answer_or_fail(line, reply, x),
    }
    Ok(())
}
