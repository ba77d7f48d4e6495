//! What callers see of an item.

use serde::{Deserialize, Serialize};

use crate::Clock;
use crate::log::Attributes;

pub const MAX_KEY_BYTES: usize = 250;

/// Everything about an item but its key and value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    pub len: usize,
    pub cas: u64,
    pub flags: u32,
    /// The first second, by the heap's [`Clock`], in which it is gone. Zero means never.
    pub expires: u32,
    pub marks: Marks,
    /// Whether it had been read before this call.
    pub fetched: bool,
}

impl Item {
    /// The size of one record with this item in it.
    pub fn stored_bytes(&self, key: &[u8]) -> usize {
        self.attributes().record_bytes(key.len() + self.len)
    }

    #[inline]
    pub(crate) fn attributes(&self) -> Attributes {
        let Self { cas, flags, expires, marks, .. } = *self;
        Attributes { cas, flags, expires, marks }
    }
}

/// State that clients use to agree on who refreshes an item.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    pub stale: bool,
    /// Some client has been told to refresh it.
    pub won: bool,
}

/// When an item is to go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Expiry {
    /// It stays until it is evicted or removed.
    #[default]
    Never,
    /// Seconds from now.
    In(u32),
    /// Seconds since 1970.
    At(u32),
}

const THIRTY_DAYS: i64 = 30 * 24 * 60 * 60;

impl Expiry {
    /// memcached's rule: zero is never, up to 30 days is relative, more is a Unix time, and a
    /// negative number has already passed.
    pub fn from_memcached(exptime: i64) -> Self {
        match exptime {
            ..0 => Self::At(1),
            0 => Self::Never,
            1..=THIRTY_DAYS => Self::In(exptime as u32),
            _ => Self::At(exptime.try_into().unwrap_or(u32::MAX)),
        }
    }

    /// The rule of the text protocol. Some clients send a negative number as 32 bits without a
    /// sign, and memcached reads the sign back in. We do so for the 30 days below 2^32 only, since
    /// the numbers before them are dates after 2038.
    #[doc(hidden)]
    pub fn from_memcached_text(exptime: i64) -> Self {
        const WRAP: i64 = 1 << 32;
        let lost_its_sign = (WRAP - THIRTY_DAYS..WRAP).contains(&exptime);
        Self::from_memcached(if lost_its_sign { exptime - WRAP } else { exptime })
    }

    /// The expiry that stands for this second of the wall clock, where zero means never.
    #[doc(hidden)]
    pub fn from_stored(expires: u32) -> Self {
        if expires == 0 { Self::Never } else { Self::At(expires) }
    }

    #[inline(always)]
    pub(crate) fn resolve(self, clock: &Clock) -> u32 {
        match self {
            Self::Never => 0,
            Self::In(seconds) => clock.now().saturating_add(seconds),
            Self::At(second) => clock.at_wall(second),
        }
    }
}
