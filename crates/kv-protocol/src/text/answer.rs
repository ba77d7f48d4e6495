//! One-line replies, which the client may have declined with `noreply`.

use kv_store::Error;

use crate::errors::server_error;
use crate::exchange::Exchange;
use crate::line::Line;
use crate::reply::Reply;

/// `noreply` silences errors too, as in memcached.
pub(super) fn answer(line: &Line<'_>, reply: impl AsRef<[u8]>, x: &mut Exchange<'_>) {
    if !line.has_noreply() {
        x.out.line(reply);
    }
}

pub(super) fn answer_or_fail(line: &Line<'_>, reply: Result<&str, Error>, x: &mut Exchange<'_>) {
    match reply {
        Ok(reply) => answer(line, reply, x),
        Err(error) => answer(line, server_error(error, x), x),
    }
}
