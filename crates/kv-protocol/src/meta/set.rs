//! `ms`.

use kv_store::{Declined, Error, Mode, Write};

use super::outcome::{Failure, code, conclude};
use super::request::{Request, TOO_MANY_FLAGS, check_line};
use crate::errors::{BAD_CHUNK, BAD_FORMAT};
use crate::exchange::{Exchange, Pause};
use crate::line::{Line, data_block, data_len};
use crate::reply::Reply;
use crate::step::Step;

pub(crate) fn set(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<Step, Pause> {
    let Some(len) = line.words().get(2).and_then(|word| data_len(word)) else {
        x.out.line(check_line(line, TOO_MANY_FLAGS).err().unwrap_or(BAD_FORMAT));
        return Ok(Step::done(line.len));
    };
    conclude(try_set(line, len, x), x)?;
    // The value is dropped from the input whether it was stored or not.
    Ok(Step::skipping(line.len, len + 2))
}

fn try_set(line: &Line<'_>, len: usize, x: &mut Exchange<'_>) -> Result<(), Failure> {
    check_line(line, TOO_MANY_FLAGS)?;
    let request = Request::parse(line.words()[1], &line.words()[3..])?;
    request.check_opaque()?;
    let (key, chosen) = (request.key(), request.chosen_token(x)?);
    let write = write_of(&request)?;
    // Unlike the classic commands, this one removes the old value in any mode.
    if let Some(error) = x.refuse_oversized(key, len, &Write::default())? {
        return Err(error.into());
    }
    let value = data_block(line, len)?.ok_or(BAD_CHUNK)?;
    let write = Write { cas: write.cas.map(|sent| x.token_in_heap(key, sent)), ..write };
    let outcome = x.write_as(key, chosen, |writer| match creates_on_miss(&request) {
        true => writer.extend_or_add(key, value, &write),
        false => writer.set(key, value, &write),
    });
    let outcome = match x.stored(outcome)? {
        Err(Error::ValueTooLarge { .. }) => Err(Declined::NotStored),
        outcome => outcome?,
    };
    if outcome.is_err() || !request.has(b'q') {
        let cas = outcome.map_or(0, |item| chosen.unwrap_or(x.token(item.cas)));
        request.echo(x.out.put(code(&outcome)), |flag| match flag {
            b'c' => Some(cas.into()),
            b's' => Some(outcome.map_or(len, |item| item.len) as i128),
            _ => None,
        });
        x.out.line("");
    }
    Ok(())
}

fn creates_on_miss(request: &Request<'_>) -> bool {
    request.vivify.is_some() && matches!(request.mode, Some(b'A' | b'P'))
}

fn write_of(request: &Request<'_>) -> Result<Write, &'static str> {
    let mode = match request.mode.unwrap_or(b'S') {
        b'S' => Mode::Set,
        b'E' => Mode::Add,
        b'R' => Mode::Replace,
        b'A' => Mode::Append,
        b'P' => Mode::Prepend,
        _ => return Err("CLIENT_ERROR invalid mode for ms M token"),
    };
    // A token of zero matches no item, but only these two modes take it for a token at all.
    let cas = request.cas.filter(|&cas| cas != 0 || matches!(mode, Mode::Set | Mode::Replace));
    let expiry = if creates_on_miss(request) { request.vivify } else { request.ttl };
    Ok(Write {
        mode,
        flags: request.client_flags,
        expiry: expiry.unwrap_or_default(),
        cas,
        stale_if_outdated: request.has(b'I') && cas != Some(0),
        ..Write::default()
    })
}
