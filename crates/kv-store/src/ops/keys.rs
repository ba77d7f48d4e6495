//! Listing keys, one bucket at a time. A key that stays throughout is listed exactly once.

use std::collections::TryReserveError;

use kv_heap::Snapshot;

use super::Reader;
use crate::error::Raced;
use crate::index::{Kind, Place, Table};
use crate::lookup::{Found, settled};
use crate::{BucketId, Error, Item, MAX_KEY_BYTES, Store};

/// Room for the keys of one bucket. Filling it allocates nothing.
#[derive(Debug, Default)]
pub struct KeyList {
    bytes: Vec<u8>,
    /// Each item, and where its key ends.
    items: Vec<(Item, usize)>,
}

impl KeyList {
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Item)> {
        (0..self.items.len()).filter_map(|index| self.get(index))
    }

    /// Gives each item its expiry by the wall clock.
    pub fn date(&mut self, store: &Store) {
        self.items.iter_mut().for_each(|(item, _)| *item = store.dated(*item));
    }

    pub fn get(&self, index: usize) -> Option<(&[u8], Item)> {
        let &(item, end) = self.items.get(index)?;
        let start = index.checked_sub(1).map_or(0, |before| self.items[before].1);
        Some((&self.bytes[start..end], item))
    }

    pub fn grow(&mut self) {
        self.try_grow().expect("there is memory for a list of keys");
    }

    pub fn try_grow(&mut self) -> Result<(), TryReserveError> {
        self.bytes.try_reserve(self.bytes.capacity().max(16 * MAX_KEY_BYTES))?;
        self.items.try_reserve(self.items.capacity().max(64))
    }

    fn push(&mut self, key: &[u8], item: Item) -> bool {
        let fits = self.items.len() < self.items.capacity()
            && self.bytes.len() + key.len() <= self.bytes.capacity();
        if fits {
            self.bytes.extend_from_slice(key);
            self.items.push((item, self.bytes.len()));
        }
        fits
    }
}

impl<O> Reader<'_, O> {
    /// Replaces the list's contents. False if it was too small: grow it and call again.
    pub fn list(&self, bucket: BucketId, list: &mut KeyList) -> Result<bool, Error> {
        settled(|| {
            self.try_list(bucket, list, |table, snapshot, list| {
                for place in table.live().filter(|place| place.slot.kind() == Kind::Item) {
                    if !self.add_key(place, snapshot, None, list)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            })
        })
    }

    /// The same for the keys that have this hash.
    pub fn list_with_hash(&self, hash: u64, list: &mut KeyList) -> Result<bool, Error> {
        let address = self.store.index.address_of(hash);
        settled(|| {
            self.try_list(address.bucket, list, |table, snapshot, list| {
                let mut add = |place| self.add_key(place, snapshot, Some(hash), list);
                table
                    .search(address.pattern, |place| {
                        Some(add(place)).filter(|fits| *fits != Ok(true))
                    })
                    .unwrap_or(Ok(true))
            })
        })
    }

    fn try_list(
        &self,
        bucket: BucketId,
        list: &mut KeyList,
        fill: impl FnOnce(Table<'_>, Snapshot, &mut KeyList) -> Result<bool, Raced>,
    ) -> Result<bool, Raced> {
        list.bytes.clear();
        list.items.clear();
        let snapshot = self.store.log.snapshot();
        let Some(table) = self.store.index.table(bucket) else { return Ok(true) };
        let fits = fill(table, snapshot, list)?;
        self.store.log.confirm(snapshot, table.offset).map(|()| fits)
    }

    /// False if the list is full.
    fn add_key(
        &self,
        place: Place<'_>,
        snapshot: Snapshot,
        wanted: Option<u64>,
        list: &mut KeyList,
    ) -> Result<bool, Raced> {
        let (store, mut room, mut fits) = (self.store, [0; u8::MAX as usize], true);
        if let Some(record) = store.log.record_at(place.slot.offset()) {
            let key = &mut room[..record.key_len()];
            store.heap.read(record.key_offset(), key);
            let hash = store.hash(key);
            let (item, _) = store.describe(&Found { place, record, snapshot }, hash)?;
            let counts = wanted.is_none_or(|wanted| wanted == hash)
                && store.index.address_of(hash).pattern == place.slot.pattern()
                && store.gone(&record, store.flush_state()).is_none();
            fits = !counts || list.push(key, item);
        }
        store.log.confirm(snapshot, place.slot.offset()).map(|()| fits)
    }
}
