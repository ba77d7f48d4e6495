//! `incr` and `decr`, on values that are decimal text.

use serde::{Deserialize, Serialize};

use super::change::Entry;
use super::{Abort, Declined, Outcome};
use crate::log::Attributes;
use crate::{Counter, Expiry, Item, Retries, Writer};

/// A longer value is no number, whatever it starts with.
const LONGEST_NUMBER_BYTES: usize = 128;
const USUAL_NUMBER_BYTES: usize = 15;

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
    fn apply(self, number: u64, delta: u64) -> u64 {
        match self {
            Self::Up => number.wrapping_add(delta),
            Self::Down => number.saturating_sub(delta),
        }
    }

    /// For hits, and for misses.
    #[inline(always)]
    fn counters(self) -> (Counter, Counter) {
        match self {
            Self::Up => (Counter::IncrHits, Counter::IncrMisses),
            Self::Down => (Counter::DecrHits, Counter::DecrMisses),
        }
    }
}

impl<'a, R: Retries<'a>> Writer<'a, R> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn count(&self, key: &[u8], arithmetic: &Arithmetic) -> Outcome<Counted> {
        let outcome = self.change(
            self.store().key_to_write(key)?,
            #[inline(always)]
            move |entry| try_count(entry, arithmetic),
        )?;
        let (hits, misses) = arithmetic.direction.counters();
        match outcome {
            Ok(Counted { created: true, .. }) => self.counters().count(Counter::TotalItems),
            Ok(_) => self.counters().count(hits),
            Err(Declined::NotFound) => self.counters().count(misses),
            Err(_) => {}
        }
        Ok(outcome)
    }

    /// The usual case, for a writer that makes one attempt. `None` if it has had no effect.
    #[inline(always)]
    pub fn count_existing(&self, key: &[u8], direction: Direction, delta: u64) -> Option<u64> {
        let arithmetic = Arithmetic { direction, delta, ..Arithmetic::default() };
        let outcome = self.change(
            self.store().key_to_write(key).ok()?,
            #[inline(always)]
            move |entry| try_count(entry, &arithmetic),
        );
        let value = outcome.ok()?.ok()?.value;
        self.counters().count(direction.counters().0);
        Some(value)
    }
}

#[inline(always)]
fn try_count(entry: &Entry<'_, '_>, arithmetic: &Arithmetic) -> Result<Counted, Abort> {
    let (store, old) = (entry.store(), entry.item());
    let (value, expiry) = match (old, arithmetic.initial) {
        (Some(old), _) => {
            let number = old_number(entry, old, arithmetic.cas)?;
            (arithmetic.direction.apply(number, arithmetic.delta), arithmetic.expiry)
        }
        (None, Some((initial, expiry))) => (initial, Some(expiry)),
        (None, None) => return Err(Declined::NotFound.into()),
    };
    let Item { flags, expires: old_expires, marks, .. } = old.unwrap_or_default();
    let expires = match expiry {
        Some(expiry) => expiry.resolve(store.clock()),
        None => old_expires,
    };
    let (cas, mut digits) = (entry.issue_cas()?, itoa::Buffer::new());
    let text = digits.format(value).as_bytes();
    let attributes = Attributes { cas, flags, expires, marks };
    entry.put(store.log.payload(text), attributes)?;
    Ok(Counted { value, item: attributes.of_item(text.len()), created: old.is_none(), old_expires })
}

/// The checks come in memcached's order.
#[inline(always)]
fn old_number(entry: &Entry<'_, '_>, old: Item, cas: Option<u64>) -> Result<u64, Abort> {
    if old.len == 0 {
        return Err(Declined::NotNumeric.into());
    }
    if cas.is_some_and(|cas| cas != old.cas) {
        return Err(Declined::Changed.into());
    }
    if old.len > LONGEST_NUMBER_BYTES {
        return Err(Declined::NotNumeric.into());
    }
    let number = match old.len {
        ..=USUAL_NUMBER_BYTES => parse(entry.old_value(&mut [0; USUAL_NUMBER_BYTES])?),
        _ => {
            kv_heap::rarely();
            parse(entry.old_value(&mut [0; LONGEST_NUMBER_BYTES])?)
        }
    };
    let number = number.ok_or(Declined::NotNumeric)?;
    // A counter that is only ever counted is in use all the same.
    if entry.found.is_some_and(|found| found.place.slot.heat() == 0) {
        entry.warm();
    }
    Ok(number)
}

/// As memcached: blanks may lead, and whatever follows a blank after the digits is ignored.
#[inline(always)]
fn parse(text: &[u8]) -> Option<u64> {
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
