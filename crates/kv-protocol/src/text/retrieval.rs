//! `get`, `gets`, `gat` and `gats`.

use kv_store::MAX_KEY_BYTES;

use crate::errors::{BAD_EXPIRY, BAD_FORMAT};
use crate::exchange::{Exchange, Pause};
use crate::line::{Line, expiry, words_of};
use crate::multi_get::MultiGet;
use crate::reply::Reply;
use crate::step::Step;

/// The key of the most common request of all, which is not worth splitting into words.
pub(super) fn single_key(line: &[u8]) -> Option<&[u8]> {
    let key = line.strip_prefix(b"get ")?.strip_suffix(b"\r")?;
    let is_one = (1..=MAX_KEY_BYTES).contains(&key.len()) && key.iter().all(|&byte| byte > b' ');
    is_one.then_some(key)
}

pub(super) fn get_single(
    key: &[u8],
    line_bytes: usize,
    x: &mut Exchange<'_>,
) -> Result<Step, Pause> {
    let mut get = MultiGet { with_cas: false, touch: None, keys_bytes: key.len(), line_bytes };
    get.next(key, x).map(Step::done)
}

pub(super) fn begin(line: &Line<'_>, touches: bool, x: &mut Exchange<'_>) -> Result<Step, Pause> {
    let words = line.words();
    let touch = if touches { expiry(words[1]) } else { None };
    if touches && touch.is_none() {
        x.out.line(BAD_EXPIRY);
        return Ok(Step::done(line.len));
    }
    let keys_at = line.end_of(words[usize::from(touches)]);
    let keys = &line.text[keys_at..];
    if keys.len() > MAX_KEY_BYTES && words_of(keys).any(|key| key.len() > MAX_KEY_BYTES) {
        x.out.line(BAD_FORMAT);
        return Ok(Step::done(line.len));
    }
    let mut get = MultiGet {
        with_cas: words[0].ends_with(b"s"),
        touch,
        keys_bytes: keys.len(),
        line_bytes: line.len - keys_at,
    };
    let consumed = keys_at + get.next(keys, x)?;
    Ok(Step::within(consumed, get))
}
