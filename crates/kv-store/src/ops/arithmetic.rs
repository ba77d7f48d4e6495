//! `incr` and `decr`, on values that are decimal text.

use serde::{Deserialize, Serialize};

use super::entry::{Abort, Entry};
use super::get::warm;
use super::put::Splice;
use super::{Declined, Outcome};
use crate::index::Place;
use crate::log::Attributes;
use crate::{Counter, Expiry, Item, Marks, Writer};

/// A longer value is no number, whatever it starts with.
const LONGEST_NUMBER_BYTES: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Direction {
    /// Wraps past 2^64 - 1.
    #[default]
    Up,
    /// Stops at zero.
    Down,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arithmetic {
    pub direction: Direction,
    pub delta: u64,
    /// What to store, as it is, if there is no item.
    pub initial: Option<(u64, Expiry)>,
    /// The token that an existing item must have.
    pub cas: Option<u64>,
    /// Replaces an existing item's expiry.
    pub expiry: Option<Expiry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counted {
    pub value: u64,
    pub item: Item,
    pub created: bool,
    pub old_expires: u32,
}

impl Direction {
    #[inline(always)]
    pub(super) fn apply(self, number: u64, delta: u64) -> u64 {
        match self {
            Self::Up => number.wrapping_add(delta),
            Self::Down => number.saturating_sub(delta),
        }
    }

    /// For hits, and for misses.
    #[inline(always)]
    pub(super) fn counters(self) -> (Counter, Counter) {
        match self {
            Self::Up => (Counter::IncrHits, Counter::IncrMisses),
            Self::Down => (Counter::DecrHits, Counter::DecrMisses),
        }
    }
}

/// A counter that is only ever counted is in use all the same.
#[inline(always)]
pub(super) fn keep_warm(place: Place<'_>) {
    if place.slot.heat() == 0 {
        warm(place);
    }
}

impl Writer<'_> {
    #[inline(always)]
    pub fn count(&self, key: &[u8], arithmetic: &Arithmetic) -> Outcome<Counted> {
        let outcome = self.change(
            &self.store.key(key)?,
            #[inline(always)]
            |entry| self.try_count(entry, arithmetic),
        )?;
        let (hits, misses) = arithmetic.direction.counters();
        match outcome {
            Ok(Counted { created: true, .. }) => self.counters.count(Counter::TotalItems),
            Ok(_) => self.counters.count(hits),
            Err(Declined::NotFound) => self.counters.count(misses),
            Err(_) => {}
        }
        Ok(outcome)
    }

    #[inline(always)]
    fn try_count(&self, entry: &Entry<'_>, arithmetic: &Arithmetic) -> Result<Counted, Abort> {
        let clock = &self.store.clock;
        let (value, flags, expires) = match (entry.item, arithmetic.initial) {
            (None, Some((initial, expiry))) => (initial, 0, expiry.resolve(clock)),
            _ => {
                let old = entry.expecting(None)?;
                if old.len == 0 {
                    return Err(Declined::NotNumeric.into());
                }
                entry.expecting(arithmetic.cas)?;
                if old.len > LONGEST_NUMBER_BYTES {
                    return Err(Declined::NotNumeric.into());
                }
                let number = parse(self.old_value(entry, &mut [0; LONGEST_NUMBER_BYTES])?);
                let value = arithmetic
                    .direction
                    .apply(number.ok_or(Declined::NotNumeric)?, arithmetic.delta);
                entry.found.inspect(|found| keep_warm(found.place));
                (value, old.flags, arithmetic.expiry.map_or(old.expires, |new| new.resolve(clock)))
            }
        };
        let (cas, marks) =
            (self.issue_cas(entry)?, entry.item.map_or(Marks::default(), |old| old.marks));
        let mut digits = itoa::Buffer::new();
        let text = digits.format(value).as_bytes();
        self.put(entry, Splice::only(text), Attributes { cas, flags, expires, marks })?;
        let item = Item { len: text.len(), cas, flags, expires, marks, fetched: false };
        let old_expires = entry.item.map_or(0, |old| old.expires);
        Ok(Counted { value, item, created: entry.item.is_none(), old_expires })
    }
}

/// As memcached: blanks may lead, and whatever follows a blank after the digits is ignored.
#[inline(always)]
pub(super) fn parse(text: &[u8]) -> Option<u64> {
    let digit = |number: u64, byte: &u8| {
        byte.is_ascii_digit().then(|| number * 10 + u64::from(byte - b'0'))
    };
    // Nineteen digits cannot overflow.
    let plain = if (1..20).contains(&text.len()) { text.iter().try_fold(0, digit) } else { None };
    plain.or_else(|| parse_loosely(text))
}

#[cold]
fn parse_loosely(text: &[u8]) -> Option<u64> {
    let text = text.trim_ascii_start();
    let text = text.strip_prefix(b"+").unwrap_or(text);
    let digits = text.split(|&byte| byte == 0 || byte.is_ascii_whitespace()).next()?;
    digits.first()?;
    digits.iter().try_fold(0u64, |number, &byte| {
        number.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into())
    })
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn numbers_are_read_as_memcached_reads_them() {
        for (text, number) in [
            ("0", Some(0)),
            ("007", Some(7)),
            (" +12  ", Some(12)),
            ("12 apples", Some(12)),
            ("18446744073709551615", Some(u64::MAX)),
            ("18446744073709551616", None),
            ("12apples", None),
            ("-1", None),
            ("+", None),
            ("", None),
        ] {
            assert_eq!(parse(text.as_bytes()), number, "{text:?}");
        }
    }
}
