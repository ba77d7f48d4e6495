//! `set`, `add`, `replace`, `append`, `prepend` and `cas`.

use kv_store::{Declined, Error, Mode, Write};

use super::answer::{answer, answer_or_fail};
use crate::errors::{BAD_CHUNK, BAD_FORMAT};
use crate::exchange::{Exchange, Pause};
use crate::line::{Line, data_block, data_len, expiry, integer};
use crate::reply::Reply;
use crate::step::Step;

pub(super) fn store(line: &Line<'_>, mode: Mode, x: &mut Exchange<'_>) -> Result<Step, Pause> {
    let has_cas = line.words()[0] == b"cas";
    if !matches!(line.words().len() - usize::from(has_cas), 5 | 6) {
        x.out.line("ERROR");
        return Ok(Step::done(line.len));
    }
    let len = data_len(line.words()[4]);
    let (Some(len), Some((key, write))) = (len, parse(line, mode, has_cas)) else {
        answer(line, BAD_FORMAT, x);
        // Otherwise the value would be taken for commands.
        return Ok(Step::skipping(line.len, len.map_or(0, |len| len + 2)));
    };
    if let Some(error) = x.refuse_oversized(key, len, &write)? {
        answer_or_fail(line, Err(error), x);
        return Ok(Step::skipping(line.len, len + 2));
    }
    let reply = match data_block(line, len)? {
        None => Ok(BAD_CHUNK),
        Some(value) => match x.set(key, value, &write)? {
            Ok(Ok(_)) => Ok("STORED"),
            Ok(Err(Declined::Changed)) => Ok("EXISTS"),
            Ok(Err(Declined::NotFound)) => Ok("NOT_FOUND"),
            Ok(Err(_)) | Err(Error::ValueTooLarge { .. }) => Ok("NOT_STORED"),
            Err(error) => Err(error),
        },
    };
    answer_or_fail(line, reply, x);
    Ok(Step::done(line.len + len + 2))
}

fn parse<'a>(line: &Line<'a>, mode: Mode, has_cas: bool) -> Option<(&'a [u8], Write)> {
    let words = line.words();
    let cas = if has_cas { Some(integer(words[5])?) } else { None };
    let write = Write {
        mode,
        flags: integer(words[2])?,
        expiry: expiry(words[3])?,
        cas,
        ..Write::default()
    };
    Some((line.key()?, write))
}
