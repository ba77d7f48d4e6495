//! `md`.

use kv_store::{Amendment, Declined, Item, Marks};

use super::outcome::{Failure, checked, code, conclude};
use super::request::{BAD_FLAG, Request, check_line};
use crate::exchange::{Exchange, Pause};
use crate::line::Line;
use crate::reply::Reply;

pub(crate) fn delete(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<(), Pause> {
    conclude(try_delete(line, x), x)
}

fn try_delete(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<(), Failure> {
    check_line(line, "CLIENT_ERROR options flags too long")?;
    let request = Request::parse(line.words()[1], &line.words()[2..]).map_err(|_| BAD_FLAG)?;
    request.check_opaque()?;
    let cas = request.cas.map(|token| x.token(token));
    let invalidate = |item: &Item| {
        if cas.is_some_and(|cas| cas != item.cas) {
            return Err(Declined::Changed);
        }
        let marks = Some(Marks { stale: true, won: false });
        Ok(Amendment { expiry: request.ttl, marks, new_cas: true, warm: false })
    };
    let outcome = if request.has(b'I') {
        checked(x.writer.cancel_computations(request.key()), x)?;
        checked(x.writer.amend(request.key(), invalidate), x)?.map(drop)
    } else {
        checked(x.writer.delete(request.key(), cas), x)?
    };
    if outcome.is_err() || !request.has(b'q') {
        request.echo(x.out.put(code(&outcome)), |_| None);
        x.out.line("");
    }
    Ok(())
}
