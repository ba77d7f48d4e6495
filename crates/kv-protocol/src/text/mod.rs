//! The text protocol: finding a line, and the command that it names.

mod admin;
mod answer;
mod keyed;
mod login;
mod retrieval;
mod storage;

use kv_store::{Direction, Mode};

pub(crate) use login::log_in;

use crate::exchange::{Exchange, Pause};
use crate::line::Line;
use crate::meta;
use crate::reply::Reply;
use crate::step::Step;

/// For a multi-get: enough for 100,000 keys of the greatest length.
pub const LONGEST_LINE_BYTES: usize = 25 << 20;
const LONGEST_OTHER_LINE_BYTES: usize = 16 << 10;

pub(crate) fn begin(
    input: &[u8],
    scanned: &mut usize,
    x: &mut Exchange<'_>,
) -> Result<Step, Pause> {
    let end = memchr::memchr(b'\n', &input[*scanned..]).map(|at| *scanned + at);
    *scanned = end.unwrap_or(input.len());
    let is_too_long = *scanned > LONGEST_LINE_BYTES
        || (*scanned > LONGEST_OTHER_LINE_BYTES && !is_multi_get(input));
    if is_too_long {
        return Err(Pause::Close);
    }
    let end = end.ok_or(Pause::NeedsInput)?;
    if let Some(key) = retrieval::single_key(&input[..end]) {
        return retrieval::get_single(key, end + 1, x);
    }
    let line = &Line::parse(input, end);
    match *line.words() {
        [b"get" | b"gets", _, ..] => return retrieval::begin(line, false, x),
        [b"gat" | b"gats", _, ..] => return retrieval::begin(line, true, x),
        [b"set", ..] => return storage::store(line, Mode::Set, x),
        [b"add", ..] => return storage::store(line, Mode::Add, x),
        [b"replace", ..] => return storage::store(line, Mode::Replace, x),
        [b"append", ..] => return storage::store(line, Mode::Append, x),
        [b"prepend", ..] => return storage::store(line, Mode::Prepend, x),
        [b"cas", ..] => return storage::store(line, Mode::Set, x),
        [b"incr", _, _] | [b"incr", _, _, _] => keyed::count(line, Direction::Up, x)?,
        [b"decr", _, _] | [b"decr", _, _, _] => keyed::count(line, Direction::Down, x)?,
        [b"touch", _, _] | [b"touch", _, _, _] => keyed::touch(line, x)?,
        [b"delete", _, ref rest @ ..] if rest.len() <= 2 => keyed::delete(line, x)?,
        [b"mg", ..] => meta::get(line, x)?,
        [b"ms", ..] => return meta::set(line, x),
        [b"md", ..] => meta::delete(line, x)?,
        [b"ma", ..] => meta::count(line, x)?,
        [b"me", ..] => meta::debug(line, x),
        [b"mn", ..] => x.out.line("MN"),
        _ => return admin::run(line, x),
    }
    Ok(Step::done(line.len))
}

/// The line must be a long one.
fn is_multi_get(input: &[u8]) -> bool {
    let start = input[..100].trim_ascii_start();
    ["get ", "gets ", "gat ", "gats "].iter().any(|name| start.starts_with(name.as_bytes()))
}
