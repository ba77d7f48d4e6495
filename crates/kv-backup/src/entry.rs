//! What a frame holds.
//!
//! ```text
//! tombstone   0 | hash: 8
//! item        bits: 1 | key len: 1 | value len: 4 | cas: 8 | flags: 4 | expires: 4 | key | value
//! bits        128 item, 4 won, 2 stale, 1 the next item has the same hash and counts with this one
//! ```

use kv_store::{Item, Marks};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const TOMBSTONE: u8 = 0;
const ITEM: u8 = 128;
const TIED: u8 = 1;
const STALE: u8 = 2;
const WON: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Entry<'a> {
    Tombstone { hash: u64 },
    Item { key: &'a [u8], value: &'a [u8], item: Item, is_tied_to_next: bool },
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
struct Header {
    bits: u8,
    key_len: u8,
    value_len: u32,
    cas: u64,
    flags: u32,
    expires: u32,
}

impl<'a> Entry<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Tombstone { hash } => {
                out.extend([TOMBSTONE].into_iter().chain(hash.to_le_bytes()))
            }
            Self::Item { key, value, item, is_tied_to_next } => {
                let Item { cas, flags, expires, marks, .. } = item;
                let bit = |bit, set: bool| bit * u8::from(set);
                let bits = ITEM
                    | bit(TIED, is_tied_to_next)
                    | bit(STALE, marks.stale)
                    | bit(WON, marks.won);
                let (key_len, value_len) = (key.len() as u8, value.len() as u32);
                out.extend_from_slice(
                    Header { bits, key_len, value_len, cas, flags, expires }.as_bytes(),
                );
                out.extend_from_slice(key);
                out.extend_from_slice(value);
            }
        }
    }

    /// Changes the item that `encoded` starts with.
    pub fn tie_to_next(encoded: &mut [u8]) {
        encoded[0] |= TIED;
    }

    /// The entries of a frame whose checksum is right.
    pub fn all_in(mut payload: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let entry;
            (entry, payload) = Self::decode(payload)?;
            Some(entry)
        })
    }

    /// The first entry, and what follows it.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        if let [TOMBSTONE, rest @ ..] = bytes {
            let (hash, rest) = rest.split_first_chunk()?;
            return Some((Self::Tombstone { hash: u64::from_le_bytes(*hash) }, rest));
        }
        let (Header { bits, key_len, value_len, cas, flags, expires }, rest) =
            Header::read_from_prefix(bytes).ok()?;
        let (key, rest) = rest.split_at_checked(key_len.into())?;
        let (value, rest) = rest.split_at_checked(value_len as usize)?;
        let marks = Marks { stale: bits & STALE != 0, won: bits & WON != 0 };
        let item = Item { len: value.len(), cas, flags, expires, marks, fetched: false };
        Some((Self::Item { key, value, item, is_tied_to_next: bits & TIED != 0 }, rest))
    }
}
