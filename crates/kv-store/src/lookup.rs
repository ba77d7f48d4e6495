//! Finding an entry without a lock.

use kv_heap::Snapshot;

use crate::error::{MAX_ATTEMPTS, Raced};
use crate::format::LINE_BYTES;
use crate::index::{Address, Place};
use crate::log::Record;
use crate::{Error, MAX_KEY_BYTES, Store};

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

impl Store {
    #[inline(always)]
    pub(crate) fn key<'k>(&self, bytes: &'k [u8]) -> Result<Key<'k>, Error> {
        if !(1..=MAX_KEY_BYTES).contains(&bytes.len()) {
            return Err(Error::KeyLength(bytes.len()));
        }
        let hash = self.hash(bytes);
        Ok(Key { bytes, hash, address: self.index.address_of(hash) })
    }

    /// Fails if the segment around `offset` may have been reused since `snapshot`.
    #[inline(always)]
    pub(crate) fn confirm(&self, snapshot: Snapshot, offset: usize) -> Result<(), Raced> {
        let stamp = || &self.segment(self.segment_of(offset)).freed_at;
        if self.header.epoch.confirms(snapshot, stamp) { Ok(()) } else { Err(Raced) }
    }

    /// The entry for a key, even if it has expired or been flushed.
    #[inline(always)]
    pub(crate) fn find(&self, key: &Key<'_>) -> Result<Option<Found<'_>>, Raced> {
        let snapshot = self.header.epoch.snapshot();
        match self.find_first(key, snapshot) {
            Some(found) if self.header.epoch.is_still(snapshot) => Ok(found),
            _ => self.search(key.bytes, key.address),
        }
    }

    /// A lookup that gives up unless the first slot with the key's tag settles it, and that leaves
    /// confirming to the caller.
    #[inline(always)]
    pub(crate) fn find_first(
        &self,
        key: &Key<'_>,
        snapshot: Snapshot,
    ) -> Option<Option<Found<'_>>> {
        let Some(place) = self.index.table(key.address.bucket).and_then(
            #[inline(always)]
            |table| table.first(key.address.pattern),
        ) else {
            return Some(None);
        };
        self.prefetch_past_header(place);
        let record = self.record_far_from_end(place.slot.offset())?;
        self.has_key(&record, key.bytes).then_some(Some(Found { place, record, snapshot }))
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
        let snapshot = self.header.epoch.snapshot();
        let Some(table) = self.index.table(address.bucket) else { return Ok(None) };
        let found = table.search(address.pattern, |place| {
            let record = self.record_at(place.slot.offset()).filter(&wanted);
            // A mismatch needs confirming as much as a match does.
            match self.confirm(snapshot, place.slot.offset()) {
                Ok(()) => record.map(|record| Ok(Found { place, record, snapshot })),
                Err(raced) => Some(Err(raced)),
            }
        });
        self.confirm(snapshot, table.offset)?;
        found.transpose()
    }

    /// The slot that refers to the record at `offset`. Once there is none, there never is again.
    pub(crate) fn locate(
        &self,
        address: Address,
        offset: usize,
    ) -> Result<Option<Place<'_>>, Raced> {
        let snapshot = self.header.epoch.snapshot();
        let Some(table) = self.index.table(address.bucket) else { return Ok(None) };
        let place =
            table.search(address.pattern, |place| (place.slot.offset() == offset).then_some(place));
        self.confirm(snapshot, table.offset).map(|()| place)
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
