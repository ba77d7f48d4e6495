//! `ma`.

use kv_store::{Arithmetic, Declined, Direction};

use super::outcome::{Failure, checked, code, conclude};
use super::request::{BAD_FLAG, Request, TOO_MANY_FLAGS, check_line};
use crate::errors::NOT_NUMERIC;
use crate::exchange::{Exchange, Pause};
use crate::line::Line;
use crate::reply::Reply;

pub(crate) fn count(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<(), Pause> {
    conclude(try_count(line, x), x)
}

fn try_count(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<(), Failure> {
    check_line(line, TOO_MANY_FLAGS)?;
    let request = Request::parse(line.words()[1], &line.words()[2..]).map_err(|_| BAD_FLAG)?;
    let direction = match request.mode.unwrap_or(b'I') {
        b'I' | b'+' => Direction::Up,
        b'D' | b'-' => Direction::Down,
        _ => return Err("CLIENT_ERROR invalid mode for ma M token".into()),
    };
    request.check_opaque()?;
    let (key, chosen) = (request.key(), request.chosen_token(x)?);
    let expiry_if_created = if request.has(b'N') { request.final_expiry(true) } else { None };
    let arithmetic = Arithmetic {
        direction,
        delta: request.delta,
        initial: expiry_if_created.map(|expiry| (request.initial, expiry)),
        cas: request.cas.filter(|&token| token != 0).map(|sent| x.token_in_heap(key, sent)),
        expiry: request.ttl,
    };
    let outcome = checked(x.write_as(key, chosen, |writer| writer.count(key, &arithmetic)), x)?;
    let counted = match outcome {
        Err(Declined::NotNumeric) => return Err(NOT_NUMERIC.into()),
        Ok(counted) if request.has(b'q') && !counted.created => return Ok(()),
        outcome => outcome.ok(),
    };
    let shown = counted.filter(|_| request.has(b'v'));
    let figures = counted.map(|counted| {
        let cas = chosen.unwrap_or(x.token(counted.item.cas));
        (cas, request.shown_ttl(counted.old_expires, counted.created, x))
    });
    match shown {
        Some(counted) => x.out.put("VA ").number(counted.item.len),
        None => x.out.put(code(&outcome)),
    };
    request.echo(x.out, |flag| match flag {
        b'c' => figures.map(|(cas, _)| cas.into()),
        b't' => figures.map(|(_, ttl)| ttl.into()),
        _ => None,
    });
    if let Some(counted) = shown {
        x.out.put("\r\n").number(counted.value);
    }
    x.out.line("");
    Ok(())
}
