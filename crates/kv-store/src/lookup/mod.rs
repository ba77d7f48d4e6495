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
use crate::index::{Address, Place};
use crate::log::{Form, Record, Value};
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
    Found(Found<'a>, Value<'a>),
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
            FirstMatch::Found(found, _) if self.log.is_still(snapshot) => Ok(Some(found)),
            FirstMatch::Absent if self.log.is_still(snapshot) => Ok(None),
            _ => self.search(key.bytes, key.address),
        }
    }

    /// The usual case of a lookup. The caller must confirm the answer.
    #[inline(always)]
    pub(crate) fn find_first(&self, key: &Key<'_>, snapshot: Snapshot) -> FirstMatch<'_> {
        let Some(place) = self.index.first(key.address) else { return FirstMatch::Absent };
        match self.log.record_with_key(place.slot.offset(), key.bytes) {
            Some((record, value)) => FirstMatch::Found(Found { place, record, snapshot }, value),
            None => FirstMatch::Unsettled,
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
        self.copy_record(found.record, found.snapshot, key_hash, out, verify)
    }

    /// The same for a record that was found after `snapshot`.
    #[inline(always)]
    pub(crate) fn copy_record(
        &self,
        record: Record,
        snapshot: Snapshot,
        key_hash: u64,
        out: &mut [u8],
        verify: bool,
    ) -> Result<bool, Raced> {
        self.heap.read(record.value_offset(), out);
        self.log.confirm(snapshot, record.offset)?;
        Ok(!verify || self.log.is_intact(record, key_hash, out))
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

    /// Starts fetching the first 176 bytes of the record. It is best after the line has arrived.
    #[inline]
    pub(crate) fn prefetch_record(&self, address: Address) {
        if let Some(place) = self.index.first(address) {
            for at in [0, 64, 128, 176] {
                self.heap.prefetch(place.slot.offset() + at);
            }
        }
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
