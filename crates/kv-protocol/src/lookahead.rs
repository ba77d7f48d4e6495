//! Fetching the items of the next requests from memory, so that their cache misses overlap.
//!
//! It only guesses where the keys are. A wrong guess costs time, and changes no reply.

use kv_store::Store;

use crate::exchange::Exchange;
use crate::line::{data_len, words_of};

const GROUP_KEYS: usize = 32;
/// Large values hide the misses anyway, and must not be searched for line ends.
const WINDOW_BYTES: usize = 8 << 10;

/// The keys of the next requests.
pub(crate) struct Group<'a> {
    store: &'a Store,
    hashes: [u64; GROUP_KEYS],
    count: usize,
}

impl<'a> Group<'a> {
    /// `find` adds the keys at the front of the input, and returns how far it has looked.
    pub fn prefetch(
        input: &[u8],
        x: &Exchange<'a>,
        find: impl FnOnce(&[u8], &mut Self) -> usize,
    ) -> usize {
        let mut group = Self { store: x.store, hashes: [0; GROUP_KEYS], count: 0 };
        let seen = find(&input[..input.len().min(WINDOW_BYTES)], &mut group);
        if group.count > 1 {
            x.writer.reader().prefetch_hashes(&group.hashes[..group.count]);
        }
        seen
    }

    pub fn add(&mut self, key: &[u8]) {
        self.hashes[self.count] = self.store.hash(key);
        self.count += 1;
    }

    pub fn is_full(&self) -> bool {
        self.count == GROUP_KEYS
    }

    /// From the keys of a multi-get.
    pub fn add_words(&mut self, keys: &[u8]) -> usize {
        for key in words_of(keys) {
            self.add(key);
            if self.is_full() {
                return key.as_ptr_range().end.addr() - keys.as_ptr().addr();
            }
        }
        keys.len()
    }

    /// From text and meta commands.
    pub fn add_lines(&mut self, input: &[u8]) -> usize {
        let mut at = 0;
        while let Some(rest @ [_, ..]) = input.get(at..).filter(|_| !self.is_full()) {
            let end = memchr::memchr(b'\n', rest).unwrap_or(rest.len());
            let line = rest[..end].strip_suffix(b"\r").unwrap_or(&rest[..end]);
            let mut words = words_of(line);
            let command = words.next().unwrap_or_default();
            if let b"get" | b"gets" = command {
                let seen = command.len() + self.add_words(&line[command.len()..]);
                if seen < line.len() {
                    return at + seen;
                }
            } else if let Some(key) = words.next() {
                self.add(key);
                let len = match command {
                    b"ms" => words.next(),
                    b"set" | b"add" | b"replace" | b"cas" | b"append" | b"prepend" => words.nth(2),
                    _ => None,
                };
                at += len.and_then(data_len).map_or(0, |len| len + 2);
            }
            at += end + 1;
        }
        at
    }
}
