//! Splitting a line into words, and reading numbers as C's `strtol` does.

use kv_store::{Expiry, MAX_KEY_BYTES};

use crate::exchange::Pause;

/// Only a multi-get has more, and it reads them from the text.
const MAX_WORDS: usize = 23;

pub(crate) struct Line<'a> {
    /// Without its end.
    pub text: &'a [u8],
    /// With its end.
    pub len: usize,
    /// The input that follows.
    pub rest: &'a [u8],
    words: [&'a [u8]; MAX_WORDS],
    count: usize,
}

impl<'a> Line<'a> {
    /// `end` is where the line feed is.
    pub fn parse(input: &'a [u8], end: usize) -> Self {
        debug_assert_eq!(input[end], b'\n');
        let text = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
        // memcached reads its lines as C strings.
        let text = &text[..memchr::memchr(0, text).unwrap_or(text.len())];
        let mut line =
            Self { text, len: end + 1, rest: &input[end + 1..], words: [&[]; MAX_WORDS], count: 0 };
        for word in words_of(text).take(MAX_WORDS) {
            line.words[line.count] = word;
            line.count += 1;
        }
        line
    }

    pub fn words(&self) -> &[&'a [u8]] {
        &self.words[..self.count]
    }

    /// The second word, unless it is too long.
    pub fn key(&self) -> Option<&'a [u8]> {
        self.words().get(1).copied().filter(|key| key.len() <= MAX_KEY_BYTES)
    }

    /// Where in the text one of its words ends.
    pub fn end_of(&self, word: &[u8]) -> usize {
        debug_assert!(self.text.as_ptr_range().contains(&word.as_ptr()));
        word.as_ptr_range().end.addr() - self.text.as_ptr().addr()
    }

    pub fn has_noreply(&self) -> bool {
        matches!(self.words(), [.., b"noreply"])
    }
}

pub(crate) fn words_of(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

/// Blanks and a sign may lead, and a blank ends it. `None` if it does not fit the type.
pub(crate) fn integer<T: TryFrom<i128>>(word: &[u8]) -> Option<T> {
    let (sign, unsigned) = match word.trim_ascii_start() {
        [b'-', rest @ ..] => (-1, rest),
        [b'+', rest @ ..] | rest => (1, rest),
    };
    let digits = unsigned.split(u8::is_ascii_whitespace).next().filter(|run| !run.is_empty())?;
    let magnitude = digits.iter().try_fold(0u64, |number, &byte| {
        number.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into())
    })?;
    (sign * i128::from(magnitude)).try_into().ok()
}

pub(crate) fn expiry(word: &[u8]) -> Option<Expiry> {
    integer(word).map(Expiry::from_memcached_text)
}

pub(crate) fn data_len(word: &[u8]) -> Option<usize> {
    integer(word).filter(|&len| len <= i32::MAX as usize - 2)
}

/// `None` if the block does not end as it should.
pub(crate) fn data_block<'a>(line: &Line<'a>, len: usize) -> Result<Option<&'a [u8]>, Pause> {
    let block = line.rest.get(..len + 2).ok_or(Pause::NeedsInput)?;
    Ok(block.strip_suffix(b"\r\n"))
}
