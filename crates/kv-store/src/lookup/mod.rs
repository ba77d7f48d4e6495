//! Reading the index and the log together, with no lock. Nothing here changes the heap.
//!
//! Any record or table may be reused while it is being read. So each reader takes a snapshot first,
//! and believes what it has copied only once the log has [confirmed](crate::log::Log::confirm) it.

mod chunks;
mod walk;

use kv_heap::Snapshot;

pub(crate) use chunks::{ChunkName, Manifest, ValueId};
pub(crate) use walk::Parsed;

use crate::error::{MAX_ATTEMPTS, Raced};
use crate::format::LINE_BYTES;
use crate::index::{Address, Place};
use crate::log::{Form, Record};
use crate::{Error, Item, MAX_KEY_BYTES, Store};

#[derive(Clone, Copy)]
pub(crate) struct Key<'k> {
    pub bytes: &'k [u8],
    pub hash: u64,
    pub address: Address,
}

#[derive(Clone, Copy)]
pub(crate) struct Found<'a> {
    pub place: Place<'a>,
    pub record: Record,
    /// For confirming whatever else is read from the record.
    pub snapshot: Snapshot,
}

impl Found<'_> {
    /// `len` is that of the whole value.
    #[inline(always)]
    pub fn item(&self, len: usize) -> Item {
        Item { fetched: self.place.slot.fetched(), ..self.record.attributes().of_item(len) }
    }
}

/// What the first slot with a key's tag says.
pub(crate) enum FirstMatch<'a> {
    Found(Found<'a>),
    /// No slot has the tag.
    Absent,
    /// It belongs to another key, so the search must go on.
    Unsettled,
}

impl Store {
    #[inline(always)]
    pub(crate) fn key<'k>(&self, bytes: &'k [u8]) -> Result<Key<'k>, Error> {
        if !(1..=MAX_KEY_BYTES).contains(&bytes.len()) {
            return Err(Error::KeyLength(bytes.len()));
        }
        let hash = self.hash(bytes);
        Ok(Key { bytes, hash, address: self.index.address_of(hash) })
    }

    /// The same, and starts fetching the line of the index that a write will change.
    #[inline(always)]
    pub(crate) fn key_to_write<'k>(&self, bytes: &'k [u8]) -> Result<Key<'k>, Error> {
        let key = self.key(bytes)?;
        self.index.prefetch_for_write(key.address);
        Ok(key)
    }

    /// The entry for a key, even if it has expired or been flushed.
    #[inline(always)]
    pub(crate) fn find(&self, key: &Key<'_>) -> Result<Option<Found<'_>>, Raced> {
        let snapshot = self.log.snapshot();
        match self.find_first(key, snapshot) {
            FirstMatch::Found(found) if self.log.is_still(snapshot) => Ok(Some(found)),
            FirstMatch::Absent if self.log.is_still(snapshot) => Ok(None),
            _ => self.search(key.bytes, key.address),
        }
    }

    /// The usual case of a lookup. The caller must confirm the answer.
    #[inline(always)]
    pub(crate) fn find_first(&self, key: &Key<'_>, snapshot: Snapshot) -> FirstMatch<'_> {
        let Some(place) = self.first_slot(key) else { return FirstMatch::Absent };
        self.prefetch_past_header(place);
        self.match_at(place, key, snapshot)
    }

    /// The first slot with the key's tag.
    #[inline(always)]
    pub(crate) fn first_slot(&self, key: &Key<'_>) -> Option<Place<'_>> {
        self.index.table(key.address.bucket)?.first(key.address.pattern)
    }

    /// Starts fetching a record up to the end of its key, which often lies in the next cache line.
    #[inline(always)]
    pub(crate) fn prefetch_key(&self, place: Place<'_>, key: &Key<'_>) {
        self.heap.prefetch(place.slot.offset());
        self.heap.prefetch(place.slot.offset() + 16 + key.bytes.len());
    }

    #[inline(always)]
    pub(crate) fn match_at<'a>(
        &self,
        place: Place<'a>,
        key: &Key<'_>,
        snapshot: Snapshot,
    ) -> FirstMatch<'a> {
        match self.log.record_far_from_end(place.slot.offset()) {
            Some(record) if self.has_key(&record, key.bytes) => {
                FirstMatch::Found(Found { place, record, snapshot })
            }
            _ => FirstMatch::Unsettled,
        }
    }

    /// The item, and for a head where its value is.
    #[inline(always)]
    pub(crate) fn describe(
        &self,
        found: &Found<'_>,
        key_hash: u64,
    ) -> Result<(Item, Option<Manifest>), Raced> {
        let record = &found.record;
        let manifest = match record.form() {
            Form::Head => Some(self.manifest(*found, key_hash)?),
            _ => None,
        };
        let len = manifest.map_or(record.value_len(), |manifest| manifest.len);
        Ok((found.item(len), manifest))
    }

    /// Copies a record's own value to `out`, which has its length. False if it is damaged.
    #[inline(always)]
    pub(crate) fn copy_value(
        &self,
        found: &Found<'_>,
        key_hash: u64,
        out: &mut [u8],
        verify: bool,
    ) -> Result<bool, Raced> {
        self.heap.read(found.record.value_offset(), out);
        self.log.confirm(found.snapshot, found.record.offset)?;
        Ok(!verify || self.log.is_intact(found.record, key_hash, out))
    }

    #[inline(never)]
    pub(crate) fn search(&self, key: &[u8], address: Address) -> Result<Option<Found<'_>>, Raced> {
        self.find_where(address, |record| self.has_key(record, key))
    }

    #[inline(always)]
    pub(crate) fn has_key(&self, record: &Record, key: &[u8]) -> bool {
        record.key_len() == key.len() && self.heap.equals(record.key_offset(), key)
    }

    pub(crate) fn find_where(
        &self,
        address: Address,
        wanted: impl Fn(&Record) -> bool,
    ) -> Result<Option<Found<'_>>, Raced> {
        let snapshot = self.log.snapshot();
        let Some(table) = self.index.table(address.bucket) else { return Ok(None) };
        let found = table.search(address.pattern, |place| {
            let record = self.log.record_at(place.slot.offset()).filter(&wanted);
            // A mismatch needs confirming as much as a match does.
            match self.log.confirm(snapshot, place.slot.offset()) {
                Ok(()) => record.map(|record| Ok(Found { place, record, snapshot })),
                Err(raced) => Some(Err(raced)),
            }
        });
        self.log.confirm(snapshot, table.offset)?;
        found.transpose()
    }

    /// The slot that refers to the record at `offset`. Once there is none, there never is again.
    pub(crate) fn locate(
        &self,
        address: Address,
        offset: usize,
    ) -> Result<Option<Place<'_>>, Raced> {
        let snapshot = self.log.snapshot();
        let Some(table) = self.index.table(address.bucket) else { return Ok(None) };
        let place =
            table.search(address.pattern, |place| (place.slot.offset() == offset).then_some(place));
        self.log.confirm(snapshot, table.offset).map(|()| place)
    }

    /// Best after the line has arrived.
    #[inline]
    pub(crate) fn prefetch_record(&self, address: Address) {
        let first = self.index.table(address.bucket).and_then(|table| table.first(address.pattern));
        if let Some(place) = first {
            self.heap.prefetch(place.slot.offset());
            self.prefetch_past_header(place);
        }
    }

    /// The value's length is in the header, and waiting for that would cost one more cache miss. This
    /// covers a record of 176 bytes.
    #[inline(always)]
    fn prefetch_past_header(&self, place: Place<'_>) {
        self.heap.prefetch(place.slot.offset() + LINE_BYTES);
        self.heap.prefetch(place.slot.offset() + 2 * LINE_BYTES);
        self.heap.prefetch(place.slot.offset() + 3 * LINE_BYTES - 16);
    }
}

/// Repeats a lock-free read until it is confirmed.
#[inline(always)]
pub(crate) fn settled<T>(mut attempt: impl FnMut() -> Result<T, Raced>) -> Result<T, Error> {
    for _ in 0..MAX_ATTEMPTS {
        if let Ok(result) = attempt() {
            return Ok(result);
        }
    }
    Err(Error::Contended)
}
