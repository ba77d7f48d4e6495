//! Listing keys, one bucket at a time. A key that stays throughout is listed exactly once.

use super::Reader;
use crate::error::Raced;
use crate::index::{Found, Kind, settled};
use crate::{BucketId, Error, Item, MAX_KEY_BYTES};

/// Room for the keys of one bucket. Filling it allocates nothing.
#[derive(Debug, Default)]
pub struct KeyList {
    bytes: Vec<u8>,
    /// Each item, and where its key ends.
    items: Vec<(Item, usize)>,
}

impl KeyList {
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Item)> {
        let starts = std::iter::once(0).chain(self.items.iter().map(|&(_, end)| end));
        starts.zip(&self.items).map(|(start, &(item, end))| (&self.bytes[start..end], item))
    }

    pub fn grow(&mut self) {
        self.bytes.reserve(self.bytes.capacity().max(16 * MAX_KEY_BYTES));
        self.items.reserve(self.items.capacity().max(64));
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
        settled(|| self.try_list(bucket, list))
    }

    fn try_list(&self, bucket: BucketId, list: &mut KeyList) -> Result<bool, Raced> {
        let store = self.store;
        list.bytes.clear();
        list.items.clear();
        let snapshot = store.header.epoch.snapshot();
        let Some(table) = store.table(bucket) else { return Ok(true) };
        let mut room = [0; u8::MAX as usize];
        for place in table.live().filter(|place| place.slot.kind() == Kind::Item) {
            if let Some(record) = store.record_at(place.slot.offset()) {
                let key = &mut room[..record.key_len()];
                store.heap.read(record.key_offset(), key);
                let hash = store.hash(key);
                let (item, _) = store.describe(&Found { place, record, snapshot }, hash)?;
                let counts = store.item_probe(hash).pattern == place.slot.pattern()
                    && store.gone(&record, store.flush_state()).is_none();
                if counts && !list.push(key, item) {
                    return Ok(false);
                }
            }
            store.confirm(snapshot, place.slot.offset())?;
        }
        store.confirm(snapshot, table.offset).map(|()| true)
    }
}
