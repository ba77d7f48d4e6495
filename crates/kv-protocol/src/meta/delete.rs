//! `md`.

use kv_store::{Amendment, Declined, Item, Marks, Write};

use super::outcome::{Failure, checked, code, conclude};
use super::request::{BAD_FLAG, Request, TOO_MANY_FLAGS, check_line};
use crate::exchange::{Exchange, Pause};
use crate::line::Line;
use crate::reply::Reply;

pub(crate) fn delete(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<(), Pause> {
    conclude(try_delete(line, x), x)
}

fn try_delete(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<(), Failure> {
    check_line(line, TOO_MANY_FLAGS)?;
    let request = Request::parse(line.words()[1], &line.words()[2..]).map_err(|_| BAD_FLAG)?;
    request.check_opaque()?;
    let (key, chosen) = (request.key(), request.chosen_token(x)?);
    let cas = request.cas.map(|sent| x.token_in_heap(key, sent));
    let marks = Marks { stale: request.has(b'I'), won: false };
    let invalidate = |item: &Item| {
        if cas.is_some_and(|cas| cas != item.cas) {
            return Err(Declined::Changed);
        }
        Ok(Amendment { expiry: request.ttl, marks: Some(marks), new_cas: true, warm: false })
    };
    let outcome = if request.has(b'x') {
        let (flags, expiry) = (request.client_flags, request.ttl.unwrap_or_default());
        let write = Write { flags, expiry, cas, marks, ..Write::default() };
        checked(x.write_as(key, chosen, |writer| writer.delete_value(key, &write)), x)?.map(drop)
    } else if request.has(b'I') {
        checked(x.writer.cancel_computations(key), x)?;
        checked(x.write_as(key, chosen, |writer| writer.amend(key, invalidate)), x)?.map(drop)
    } else {
        checked(x.writer.delete(key, cas), x)?
    };
    if outcome.is_err() || !request.has(b'q') {
        request.echo(x.out.put(code(&outcome)), |_| None);
        x.out.line("");
    }
    Ok(())
}
