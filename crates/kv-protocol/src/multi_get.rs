//! The keys of a `get` or `gat`. Each key is a step, so that the reply need not fit in memory.

use kv_store::{Expiry, Item};

use crate::errors::server_error;
use crate::exchange::{Exchange, Pause};
use crate::line::words_of;
use crate::reply::Reply;

#[derive(Clone, Copy)]
pub(crate) struct MultiGet {
    pub with_cas: bool,
    pub touch: Option<Expiry>,
    /// How much of the input is keys and spaces.
    pub keys_bytes: usize,
    /// How much is left of the line, with its end.
    pub line_bytes: usize,
}

impl MultiGet {
    /// Answers the next key, and returns how much of the input that used. A pause changes nothing.
    pub fn next(&mut self, input: &[u8], x: &mut Exchange<'_>) -> Result<usize, Pause> {
        debug_assert!(self.keys_bytes < self.line_bytes, "the line's end is still to come");
        let keys = &input[..self.keys_bytes];
        let key = words_of(keys).next().unwrap_or_default();
        if !key.is_empty() {
            let found = if self.with_cas {
                x.with_token(key, |x| x.get(key, self.touch))
            } else {
                x.get(key, self.touch).map(|item| item.map(|item| (item, 0)))
            };
            match x.attempt(found)? {
                Ok(None) => {}
                Ok(Some((item, token))) => self.send(key, &item, token, x),
                Err(error) => return Ok(self.finish(&server_error(error, x), x)),
            }
        }
        let used = keys.iter().take_while(|&&byte| byte == b' ').count() + key.len();
        if used == keys.len() {
            return Ok(self.finish("END", x));
        }
        self.keys_bytes -= used;
        self.line_bytes -= used;
        Ok(used)
    }

    pub fn is_done(&self) -> bool {
        self.line_bytes == 0
    }

    fn send(&self, key: &[u8], item: &Item, token: u64, x: &mut Exchange<'_>) {
        x.out.put("VALUE ").put(key).put(" ").number(item.flags).put(" ").number(item.len);
        if self.with_cas {
            x.out.put(" ").number(token);
        }
        x.out.reserve(item.len + 16);
        x.out.put("\r\n").line(&x.value[..item.len]);
    }

    /// Uses up the rest of the line, and returns its length.
    fn finish(&mut self, last_line: &str, x: &mut Exchange<'_>) -> usize {
        x.out.line(last_line);
        std::mem::take(&mut self.line_bytes)
    }
}
