//! `get`, `gets`, `gat` and `gats`. Each key is a step, so that the reply need not fit in memory.

use kv_store::{Expiry, MAX_KEY_BYTES};

use super::line::words_of;
use super::{BAD_EXPIRY, BAD_FORMAT, Line, expiry, server_error};
use crate::reply::Reply;
use crate::session::{Sequel, Step};
use crate::{Exchange, Pause};

#[derive(Clone, Copy)]
pub(crate) struct MultiGet {
    with_cas: bool,
    touch: Option<Expiry>,
    /// How much of the input is keys and spaces, and how much is left of the line.
    keys_bytes: usize,
    line_bytes: usize,
}

pub(super) fn begin(line: &Line<'_>, touches: bool, x: &mut Exchange<'_>) -> Result<Step, Pause> {
    let words = line.words();
    let keys_at = line.end_of(words[usize::from(touches)]);
    let (keys, touch) = (&line.text[keys_at..], touches.then(|| expiry(words[1])));
    if touch == Some(None) {
        x.out.line(BAD_EXPIRY);
    } else if keys.len() > MAX_KEY_BYTES && words_of(keys).any(|key| key.len() > MAX_KEY_BYTES) {
        x.out.line(BAD_FORMAT);
    } else {
        let get = MultiGet {
            with_cas: words[0].ends_with(b"s"),
            touch: touch.flatten(),
            keys_bytes: keys.len(),
            line_bytes: line.len - keys_at,
        };
        return get.next(keys, x).map(|step| Step { consumed: keys_at + step.consumed, ..step });
    }
    Ok(Step::done(line.len))
}

impl MultiGet {
    pub fn next(mut self, input: &[u8], x: &mut Exchange<'_>) -> Result<Step, Pause> {
        let keys = &input[..self.keys_bytes];
        let key = words_of(keys).next().unwrap_or_default();
        if !key.is_empty() {
            match x.get(key, self.touch)? {
                Ok(None) => {}
                Ok(Some(item)) => {
                    x.out
                        .put("VALUE ")
                        .put(key)
                        .put(" ")
                        .number(item.flags)
                        .put(" ")
                        .number(item.len);
                    if self.with_cas {
                        let token = x.token(item.cas);
                        x.out.put(" ").number(token);
                    }
                    x.out.reserve(item.len + 16);
                    x.out.put("\r\n").line(&x.value[..item.len]);
                }
                Err(error) => {
                    let complaint = server_error(error, x);
                    x.out.line(complaint);
                    return Ok(Step::done(self.line_bytes));
                }
            }
        }
        let used = keys.iter().take_while(|&&byte| byte == b' ').count() + key.len();
        if used == keys.len() {
            x.out.line("END");
            return Ok(Step::done(self.line_bytes));
        }
        self.keys_bytes -= used;
        self.line_bytes -= used;
        Ok(Step::then(used, Sequel::MultiGet(self)))
    }
}
