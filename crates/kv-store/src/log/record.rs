//! ```text
//!  0          4           6         7      8      16
//! +----------+-----------+---------+------+------+---------+-----------+-----+-------+---------+
//! | checksum | value len | key len | bits | cas  | [flags] | [expires] | key | value | padding |
//! +----------+-----------+---------+------+------+---------+-----------+-----+-------+---------+
//! ```
//! Records start on multiples of eight, and never change once written.

use kv_heap::Window;

use super::Log;
use crate::crash::{self, Point};
use crate::{Item, Marks};

const FIXED_BYTES: usize = 16;

const HAS_FLAGS: u8 = 1;
const HAS_EXPIRY: u8 = 2;
const HEAD: u8 = 4;
const CHUNK: u8 = 8;
const STALE: u8 = 16;
const WON: u8 = 32;
/// No item is stored with an expiry that has passed, so this one marks a placeholder.
const PLACEHOLDER_EXPIRY: u32 = 1;
/// The fractions of the square roots of 2, 3 and 5. They keep the checksum's factors from being zero.
const SALTS: [u64; 3] = [0x6a09_e667_f3bc_c908, 0xbb67_ae85_84ca_a73b, 0x3c6e_f372_fe94_f82b];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Whole,
    /// Its value says which chunks hold the real one.
    Head,
    Chunk,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Attributes {
    pub cas: u64,
    pub flags: u32,
    pub expires: u32,
    pub marks: Marks,
}

impl Attributes {
    /// See `ops/placeholder.rs`. Cleaners spare it until the second `due`.
    pub fn of_placeholder(cas: u64, due: u32) -> Self {
        Self { cas, flags: due, expires: PLACEHOLDER_EXPIRY, marks: Marks::default() }
    }

    /// An item with a value of this length, which has not been read yet.
    #[inline(always)]
    pub fn of_item(self, len: usize) -> Item {
        let Self { cas, flags, expires, marks } = self;
        Item { len, cas, flags, expires, marks, fetched: false }
    }

    /// The size of a record with these attributes and this many bytes of key and value.
    #[inline(always)]
    pub fn record_bytes(&self, payload: usize) -> usize {
        padded(self.header_bytes() + payload)
    }

    #[inline(always)]
    fn header_bytes(&self) -> usize {
        FIXED_BYTES + 4 * (usize::from(self.flags != 0) + usize::from(self.expires != 0))
    }
}

/// The halves of the product, combined. Every bit of either factor can reach every bit of it.
#[inline(always)]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    (product >> 64) as u64 ^ product as u64
}

#[inline(always)]
fn padded(bytes: usize) -> usize {
    (bytes + 7) & !7
}

/// A private copy of a record's header.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Record {
    pub offset: usize,
    /// The first eight bytes.
    shape: u64,
    pub cas: u64,
    /// The eight bytes after the cas token, which start with any optional fields.
    optional: u64,
}

impl Record {
    /// Decodes a private copy of what is at `offset`. `None` if the record does not end within it.
    #[inline(always)]
    pub fn parse(offset: usize, bytes: &[u8]) -> Option<Self> {
        let &[shape, cas, optional, ..] = bytes.as_chunks().0 else { return None };
        let [shape, cas, optional] = [shape, cas, optional].map(u64::from_le_bytes);
        Some(Self { offset, shape, cas, optional }).filter(|record| record.size() <= bytes.len())
    }

    #[inline(always)]
    fn has(&self, bit: u8) -> bool {
        (self.shape >> 56) as u8 & bit != 0
    }

    #[inline(always)]
    pub fn form(&self) -> Form {
        match (self.has(HEAD | CHUNK), self.has(HEAD)) {
            (false, _) => Form::Whole,
            (true, true) => Form::Head,
            (true, false) => Form::Chunk,
        }
    }

    #[inline(always)]
    pub fn key_len(&self) -> usize {
        (self.shape >> 48) as u8 as usize
    }

    #[inline(always)]
    pub fn value_len(&self) -> usize {
        (self.shape >> 32) as u16 as usize
    }

    #[inline(always)]
    fn header_len(&self) -> usize {
        // The two bits are 0, 1, 2 or 3, for 0, 1, 1 or 2 fields.
        let bits = (self.shape >> 56) as u8 & (HAS_FLAGS | HAS_EXPIRY);
        FIXED_BYTES + (2 * usize::from(bits) + 2) / 4 * 4
    }

    #[inline(always)]
    pub fn key_offset(&self) -> usize {
        self.offset + self.header_len()
    }

    #[inline(always)]
    pub fn value_offset(&self) -> usize {
        self.key_offset() + self.key_len()
    }

    #[inline(always)]
    pub fn size(&self) -> usize {
        padded(self.header_len() + self.key_len() + self.value_len())
    }

    #[inline(always)]
    pub fn expires(&self) -> u32 {
        if !self.has_expiry() {
            return 0;
        }
        (self.optional >> if self.has(HAS_FLAGS) { 32 } else { 0 }) as u32
    }

    #[inline(always)]
    pub fn has_expiry(&self) -> bool {
        self.has(HAS_EXPIRY)
    }

    #[inline(always)]
    pub fn is_placeholder(&self) -> bool {
        self.expires() == PLACEHOLDER_EXPIRY
    }

    /// The second from which a cleaner is to drop it, or zero.
    #[inline(always)]
    pub fn due(&self) -> u32 {
        if self.is_placeholder() { self.attributes().flags } else { self.expires() }
    }

    #[inline(always)]
    pub fn attributes(&self) -> Attributes {
        Attributes {
            cas: self.cas,
            flags: if self.has(HAS_FLAGS) { self.optional as u32 } else { 0 },
            expires: self.expires(),
            marks: Marks { stale: self.has(STALE), won: self.has(WON) },
        }
    }

    /// The key and the value, out of the bytes that [`Record::parse`] accepted.
    #[inline(always)]
    pub fn split<'b>(&self, bytes: &'b [u8]) -> (&'b [u8], &'b [u8]) {
        bytes[self.header_len()..][..self.key_len() + self.value_len()].split_at(self.key_len())
    }
}

/// Where a record's value lies in the heap.
#[derive(Clone, Copy)]
pub(crate) struct Value<'a> {
    bytes: Window<'a>,
    at: usize,
}

impl Value<'_> {
    /// The bytes may be torn: the caller confirms them.
    #[inline(always)]
    pub fn read(self, out: &mut [u8]) {
        self.bytes.read(self.at, out);
    }
}

/// The value of one record, with the hash that goes into its checksum.
#[derive(Clone, Copy)]
pub(crate) struct Payload<'p> {
    bytes: &'p [u8],
    hash: u64,
}

impl<'p> Payload<'p> {
    #[inline(always)]
    pub fn bytes(&self) -> &'p [u8] {
        self.bytes
    }
}

/// A record that is ready to be written.
pub(crate) struct Draft<'d> {
    pub key: &'d [u8],
    pub key_hash: u64,
    pub form: Form,
    pub value: Payload<'d>,
    pub attributes: Attributes,
    /// See [`Record::due`].
    pub due: u32,
}

impl Draft<'_> {
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.attributes.record_bytes(self.key.len() + self.value.bytes.len())
    }
}

impl Log {
    /// Hashing is most of the work of writing a record, and needs no lock.
    #[inline(always)]
    pub fn payload<'p>(&self, bytes: &'p [u8]) -> Payload<'p> {
        Payload { bytes, hash: self.hasher.hash(bytes) }
    }

    /// Whether one record can hold so much. It leaves room for both optional fields, so that
    /// touching an item never splits it.
    #[inline(always)]
    pub fn fits_in_record(&self, key_len: usize, value_len: usize) -> bool {
        let largest = Attributes { flags: 1, expires: 1, ..Attributes::default() };
        largest.record_bytes(key_len + value_len) <= self.max_record_bytes
    }

    /// `None` unless the whole record, and a word after it, lie inside the heap.
    #[inline(always)]
    pub fn record_at(&self, offset: usize) -> Option<Record> {
        let room = self.heap.size().checked_sub(offset).filter(|&room| room >= 32)?;
        let [shape, cas, optional] = self.heap.read_words(offset);
        Some(Record { offset, shape, cas, optional }).filter(|record| record.size() + 8 <= room)
    }

    /// The same, and `None` if it is larger than any record that is ever written.
    pub fn record_within_limit(&self, offset: usize) -> Option<Record> {
        self.record_at(offset).filter(|record| record.size() <= self.max_record_bytes)
    }

    /// The record at `offset` and its value, if it has this key. It is `None` also near the heap's
    /// end, where a record's size would matter.
    #[inline(always)]
    pub fn record_with_key(&self, offset: usize, key: &[u8]) -> Option<(Record, Value<'_>)> {
        let bytes = self.heap.window(offset)?;
        // The value's length is in the header, and waiting for that would cost one more cache miss.
        // This covers a record of 176 bytes.
        bytes.prefetch::<64>();
        bytes.prefetch::<128>();
        bytes.prefetch::<176>();
        let (shape, cas, optional) = (bytes.word::<0>(), bytes.word::<8>(), bytes.word::<16>());
        let record = Record { offset, shape, cas, optional };
        let key_at = record.header_len();
        (record.key_len() == key.len() && bytes.equals(key_at, key))
            .then_some((record, Value { bytes, at: key_at + key.len() }))
    }

    /// Whether a header agrees with its key's hash and its value.
    #[inline(always)]
    pub fn is_intact(&self, record: Record, key_hash: u64, value: &[u8]) -> bool {
        let shape = (record.shape >> 32) as u32;
        record.shape as u32
            == checksum(shape, &record.attributes(), key_hash, self.hasher.hash(value))
    }

    #[inline(always)]
    pub(super) fn write_record(&self, offset: usize, draft: &Draft<'_>) {
        debug_assert!(draft.size() <= self.max_record_bytes);
        let Attributes { cas, flags, expires, marks } = draft.attributes;
        let bit = |bit: u8, set: bool| if set { u32::from(bit) } else { 0 };
        let bits = bit(HAS_FLAGS, flags != 0)
            | bit(HAS_EXPIRY, expires != 0)
            | bit(HEAD, draft.form == Form::Head)
            | bit(CHUNK, draft.form == Form::Chunk)
            | bit(STALE, marks.stale)
            | bit(WON, marks.won);
        let shape = bits << 24 | (draft.key.len() as u32) << 16 | draft.value.bytes.len() as u32;
        let checksum = checksum(shape, &draft.attributes, draft.key_hash, draft.value.hash);
        let shape = u64::from(shape) << 32 | u64::from(checksum);
        let optional = u64::from(expires) << if flags == 0 { 0 } else { 32 } | u64::from(flags);
        // The key overwrites whatever part of the third word is not a field.
        let key = (draft.attributes.header_bytes() as u8, draft.key);
        let half_way = || crash::at(Point::RecordHalfWritten);
        self.heap.write_record(offset, [shape, cas, optional], key, draft.value.bytes, half_way);
        crash::at(Point::RecordWritten);
    }
}

#[inline(always)]
fn checksum(shape: u32, attributes: &Attributes, key_hash: u64, value_hash: u64) -> u32 {
    let optional = u64::from(attributes.expires) << 32 | u64::from(attributes.flags);
    let payload = value_hash ^ key_hash.rotate_left(32);
    let header = fold(attributes.cas ^ SALTS[0], optional ^ SALTS[1]) ^ u64::from(shape);
    fold(payload ^ SALTS[2], header ^ SALTS[0]) as u32
}
