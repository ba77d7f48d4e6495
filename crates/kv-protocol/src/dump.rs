//! `lru_crawler metadump`, `lru_crawler mgdump` and `stats cachedump`. Each bucket is a step.

use base64::prelude::{BASE64_STANDARD, Engine};
use kv_store::{Error, Item, KeyCursor, KeyList, Listed};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use crate::errors::server_error;
use crate::exchange::Exchange;
use crate::reply::Reply;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Clone, Copy)]
pub(crate) enum Format {
    Metadump,
    Mgdump,
    Cachedump { lines_left: usize },
}

impl Format {
    pub fn last_line(self) -> &'static str {
        if matches!(self, Self::Mgdump) { "EN" } else { "END" }
    }
}

pub(crate) struct Dump {
    cursor: KeyCursor,
    list: KeyList,
    format: Format,
}

impl Dump {
    pub fn new(format: Format) -> Self {
        Self { cursor: KeyCursor::default(), list: KeyList::default(), format }
    }

    /// Returns whether there is more.
    pub fn next(&mut self, x: &mut Exchange<'_>) -> bool {
        let last_line = match self.list_bucket(x) {
            Ok(true) => return true,
            Ok(false) => self.format.last_line().into(),
            Err(error) => server_error(error, x),
        };
        x.out.line(last_line);
        false
    }

    fn list_bucket(&mut self, x: &mut Exchange<'_>) -> Result<bool, Error> {
        loop {
            match x.store.reader(()).list_next(&mut self.cursor, &mut self.list)? {
                Listed::Keys => break,
                Listed::NeedsRoom => self.list.grow(),
                Listed::End => return Ok(false),
                Listed::OtherHeap => return Err(Error::Retired),
            }
        }
        for (key, item) in self.list.iter() {
            match &mut self.format {
                Format::Metadump => metadump_line(key, &item, x),
                Format::Mgdump => mgdump_line(key, x.out),
                Format::Cachedump { lines_left: 0 } => return Ok(false),
                Format::Cachedump { lines_left } => {
                    if cachedump_line(key, &x.store.dated(item), x.out) {
                        *lines_left -= 1;
                    }
                }
            }
        }
        Ok(true)
    }
}

fn metadump_line(key: &[u8], item: &Item, x: &mut Exchange<'_>) {
    x.out.put("key=");
    for part in percent_encode(key, ESCAPED) {
        x.out.put(part);
    }
    let (now, clock) = (x.store.now(), x.store.clock());
    let expires = if item.expires == 0 { -1 } else { clock.to_wall(item.expires).into() };
    describe(key, item, expires, clock.to_wall(now - x.recency.idle_seconds(item.cas, now)), x);
    x.out.put(" flags=").number(item.flags).put("\n");
}

fn mgdump_line(key: &[u8], out: &mut Vec<u8>) {
    if is_one_word(key) {
        out.put("mg ").line(key);
    } else {
        out.put("mg ").put(BASE64_STANDARD.encode(key)).line(" b");
    }
}

/// The fields that a metadump shares with `me`.
pub(crate) fn describe(key: &[u8], item: &Item, exp: i64, la: u32, x: &mut Exchange<'_>) {
    let (cas, fetched) = (x.listed_token(key, item), if item.fetched { "yes" } else { "no" });
    x.out.put(" exp=").number(exp).put(" la=").number(la).put(" cas=").number(cas);
    x.out.put(" fetch=").put(fetched).put(" cls=1 size=").number(item.stored_bytes(key));
}

/// This format has no escapes, so it leaves out keys that would need them. Returns whether it
/// wrote a line.
fn cachedump_line(key: &[u8], item: &Item, out: &mut Vec<u8>) -> bool {
    let plain = is_one_word(key);
    if plain {
        out.put("ITEM ").put(key).put(" [").number(item.len).put(" b; ");
        out.number(item.expires).line(" s]");
    }
    plain
}

fn is_one_word(key: &[u8]) -> bool {
    !key.iter().any(|&byte| byte == b' ' || byte.is_ascii_control())
}
