//! Listing keys, one bucket at a time. A key that stays throughout is listed exactly once.
//!
//! A [`KeyCursor`] keeps that promise when the heap is resized. It goes through the hashes in the
//! order of their reversed bits. A bucket is the low bits of a hash, so in that order each bucket is
//! one range, however many there are, and a position means the same in every heap with the same seed.

use std::collections::TryReserveError;
use std::sync::atomic::Ordering::Acquire;

use kv_heap::Snapshot;

use super::Reader;
use crate::error::Raced;
use crate::index::{Kind, Place, Table};
use crate::lookup::{Found, settled};
use crate::{BucketId, Error, Item, MAX_KEY_BYTES, Store};

/// How many records are being fetched while one is looked at.
const PREFETCH_AHEAD: usize = 16;
/// A record's key starts within this many bytes.
const LONGEST_HEADER_BYTES: usize = 24;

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

/// How far a listing has come. It may be taken from a heap to the one that replaces it.
#[derive(Debug, Default)]
pub struct KeyCursor {
    /// Of the heap in which the listing began.
    seed: Option<u64>,
    /// Every hash that is lower than this when reversed has been listed.
    position: u64,
    has_ended: bool,
}

impl KeyCursor {
    /// From 0 to 1.
    pub fn share_done(&self) -> f64 {
        if self.has_ended { 1.0 } else { self.position as f64 / u64::MAX as f64 }
    }
}

/// What [`Reader::list_next`] did. The cursor moves only with `Keys`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listed {
    /// The list has the next keys, which may be none.
    Keys,
    /// Grow the list and call again.
    NeedsRoom,
    End,
    /// This heap has another seed, so there is no telling which of its keys have been listed.
    OtherHeap,
}

impl<O> Reader<'_, O> {
    /// Replaces the list's contents with the rest of the bucket in which the cursor stands.
    pub fn list_next(&self, cursor: &mut KeyCursor, list: &mut KeyList) -> Result<Listed, Error> {
        self.list_next_with_prefix(&[], cursor, list)
    }

    /// The same for the keys that start with `prefix`. Of the others it reads no more than that.
    /// Unless the prefix is empty, keys whose values are being computed come too, since deleting
    /// them keeps those values out.
    pub fn list_next_with_prefix(
        &self,
        prefix: &[u8],
        cursor: &mut KeyCursor,
        list: &mut KeyList,
    ) -> Result<Listed, Error> {
        let (store, position) = (self.store, cursor.position);
        let seed = store.superblock().seed;
        if cursor.has_ended {
            return Ok(Listed::End);
        }
        if cursor.seed.is_some_and(|first| first != seed) {
            return Ok(Listed::OtherHeap);
        }
        let bucket = store.index.bucket_of(position.reverse_bits());
        // After a shrink, the first part of the bucket may have been listed already.
        if !self.list_where(bucket, prefix, |hash| hash.reverse_bits() >= position, list)? {
            return Ok(Listed::NeedsRoom);
        }
        let last_in_bucket = position | u64::MAX >> store.geometry().buckets.ilog2();
        let (position, has_ended) = last_in_bucket.overflowing_add(1);
        *cursor = KeyCursor { seed: Some(seed), position, has_ended };
        Ok(Listed::Keys)
    }

    /// Replaces the list's contents. False if it was too small: grow it and call again. This is for
    /// a walk that stays with one heap. Any other needs [`Reader::list_next`].
    pub fn list(&self, bucket: BucketId, list: &mut KeyList) -> Result<bool, Error> {
        self.list_where(bucket, &[], |_| true, list)
    }

    fn list_where(
        &self,
        bucket: BucketId,
        prefix: &[u8],
        wanted: impl Fn(u64) -> bool,
        list: &mut KeyList,
    ) -> Result<bool, Error> {
        let prefetch = |offset: usize| {
            self.store.heap.prefetch(offset);
            self.store.heap.prefetch(offset + LONGEST_HEADER_BYTES + prefix.len());
        };
        settled(|| {
            self.try_list(bucket, list, |table, snapshot, list| {
                let items = || table.live().filter(|place| place.slot.kind() == Kind::Item);
                let mut ahead = items().map(|place| place.slot.offset());
                ahead.by_ref().take(PREFETCH_AHEAD).for_each(prefetch);
                for place in items() {
                    ahead.next().into_iter().for_each(prefetch);
                    if self.has_prefix(place, prefix, snapshot)?
                        && !self.add_key(
                            table,
                            place,
                            snapshot,
                            &wanted,
                            !prefix.is_empty(),
                            list,
                        )?
                    {
                        return Ok(false);
                    }
                }
                Ok(true)
            })
        })
    }

    #[inline]
    fn has_prefix(
        &self,
        place: Place<'_>,
        prefix: &[u8],
        snapshot: Snapshot,
    ) -> Result<bool, Raced> {
        let (store, offset) = (self.store, place.slot.offset());
        let matches = prefix.is_empty()
            || store.log.record_at(offset).is_some_and(|record| {
                record.key_len() >= prefix.len() && store.heap.equals(record.key_offset(), prefix)
            });
        // A mismatch needs confirming as much as a match does.
        store.log.confirm(snapshot, offset).map(|()| matches)
    }

    /// Like [`Reader::list`], for the keys that have this hash.
    pub fn list_with_hash(&self, hash: u64, list: &mut KeyList) -> Result<bool, Error> {
        let address = self.store.index.address_of(hash);
        settled(|| {
            self.try_list(address.bucket, list, |table, snapshot, list| {
                let mut add =
                    |place| self.add_key(table, place, snapshot, |it| it == hash, false, list);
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
        table: Table<'_>,
        place: Place<'_>,
        snapshot: Snapshot,
        wanted: impl Fn(u64) -> bool,
        with_placeholders: bool,
        list: &mut KeyList,
    ) -> Result<bool, Raced> {
        let (store, mut room, mut fits) = (self.store, [0; u8::MAX as usize], true);
        if let Some(record) = store.log.record_at(place.slot.offset()) {
            let key = &mut room[..record.key_len()];
            store.heap.read(record.key_offset(), key);
            let hash = store.hash(key);
            let (item, _) = store.describe(&Found { place, record, snapshot }, hash)?;
            if wanted(hash) && store.index.address_of(hash).pattern == place.slot.pattern() {
                if store.gone(&record, store.flush_state()).is_none()
                    || with_placeholders && record.is_placeholder()
                {
                    fits = list.push(key, item);
                } else if place.word.load(Acquire) != place.slot.0 || !store.index.is_current(table)
                {
                    // The key may have been set again in time, and so never have been absent.
                    return Err(Raced);
                }
            }
        }
        store.log.confirm(snapshot, place.slot.offset()).map(|()| fits)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicBool;
    use std::sync::atomic::Ordering::Relaxed;

    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::testing::{Heap, key, set};
    use crate::{Counter, Expiry, Write};

    const KEYS: usize = 3000;

    fn filled(mib: usize) -> Heap {
        let heap = Heap::without_eviction(mib);
        heap.with_writer(1, |writer| {
            (0..KEYS).for_each(|number| _ = set(writer, &key(number), b""))
        });
        heap
    }

    /// Takes each step in the heap that `choose` returns, and sorts the keys.
    fn walk<'a>(mut choose: impl FnMut() -> &'a Heap) -> Vec<Vec<u8>> {
        let (mut cursor, mut list, mut keys) =
            (KeyCursor::default(), KeyList::default(), Vec::new());
        loop {
            match choose().store.reader(()).list_next(&mut cursor, &mut list).unwrap() {
                Listed::Keys => keys.extend(list.iter().map(|(key, _)| key.to_vec())),
                Listed::NeedsRoom => list.grow(),
                Listed::End => break,
                Listed::OtherHeap => panic!("the heaps have one seed"),
            }
        }
        keys.sort();
        keys
    }

    #[test]
    fn each_key_comes_once_when_the_buckets_change_at_every_step() {
        let heaps = [8, 16, 64].map(filled);
        assert!(heaps.is_sorted_by(|a, b| a.store.geometry().buckets < b.store.geometry().buckets));
        let expected = heaps[0].keys();
        assert_eq!(expected.len(), KEYS);
        for seed in 0..10 {
            let mut rng = SmallRng::seed_from_u64(seed);
            assert!(walk(|| &heaps[rng.random_range(0..heaps.len())]) == expected, "seed {seed}");
        }
    }

    #[test]
    fn each_key_comes_once_while_tables_are_replaced_and_records_are_moved() {
        let (heap, done) = (filled(8), AtomicBool::new(false));
        let (expected, rebuilds) = (heap.keys(), heap.count(Counter::IndexRebuilds));
        let churn = || {
            let mut rng = SmallRng::seed_from_u64(0);
            heap.with_writer(2, |writer| {
                for round in 0..4 {
                    let passing = || (0..10_000 * round).map(|number| format!("passing:{number}"));
                    for name in passing() {
                        set(writer, name.as_bytes(), b"");
                        set(writer, &key(rng.random_range(0..KEYS)), &[7; 1000]);
                    }
                    passing().for_each(|name| _ = writer.delete(name.as_bytes(), None).unwrap());
                }
            });
        };
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    let mut keys = walk(|| &heap);
                    keys.retain(|key| key.starts_with(b"key:"));
                    assert!(keys == expected, "{} keys came", keys.len());
                }
            });
            let churned = scope.spawn(churn).join();
            done.store(true, Relaxed);
            churned.unwrap();
        });
        assert!(heap.count(Counter::IndexRebuilds) > rebuilds + 100);
        assert!(heap.count(Counter::BytesMoved) > 0);
    }

    /// A listing finds a key's slot, and then sleeps until that record has been replaced and has
    /// expired.
    fn sleep_in_a_listing(replaces_table: bool) -> Result<bool, Raced> {
        let (heap, mut list) = (Heap::without_eviction(8), KeyList::default());
        let (store, reader) = (&heap.store, heap.store.reader(()));
        let bucket = store.index.bucket_of(store.hash(b"key"));
        let brief = Write { expiry: Expiry::In(5), ..Write::default() };
        heap.with_writer(1, |writer| writer.set(b"key", b"old", &brief).unwrap().unwrap());
        list.grow();
        reader.try_list(bucket, &mut list, |table, snapshot, list| {
            let place = table.live().next().unwrap();
            heap.with_writer(1, |writer| {
                let mut neighbours =
                    (0..).map(key).filter(|key| store.index.bucket_of(store.hash(key)) == bucket);
                while replaces_table && store.index.is_current(table) {
                    set(writer, &neighbours.next().unwrap(), b"");
                }
                set(writer, b"key", b"new");
            });
            heap.wait(10);
            reader.add_key(table, place, snapshot, |_| true, false, list)
        })
    }

    #[test]
    fn a_key_that_was_set_again_in_time_is_not_passed_over_as_expired() {
        assert_eq!([false, true].map(sleep_in_a_listing), [Err(Raced); 2]);
    }
}
