//! Seeing from outside which items are read, with no help from the readers.
//!
//! Every read leaves its slot's `fetched` bit set. A [`Watch`] clears that bit, and later looks
//! whether it has come back. It never changes a slot's heat, by which items are evicted, and it sets
//! the bit only where it has cleared it. So a watcher that is killed has changed no item's chances.

use std::sync::atomic::Ordering::Relaxed;

use crate::index::{Address, Kind, Place, Slot, Table};
use crate::lookup::settled;
use crate::{BucketId, Counter, CounterBlock, Store};

/// How often a change to a slot is tried, if readers or a table's copy come between.
const ATTEMPTS: usize = 4;

/// One item, followed wherever its record and its slot move. The heap must be writable.
#[derive(Clone, Copy)]
pub struct Watch {
    address: Address,
    offset: usize,
    /// Tells a record that was moved from a new value, which nobody has fetched.
    cas: u64,
    /// Whether we have cleared the bit of this value, and owe it back.
    has_cleared: bool,
}

/// Counts the reads of all clients, more quickly than [`Store::total`].
pub struct ReadCount<'a>(Vec<&'a CounterBlock>);

impl ReadCount<'_> {
    pub fn get(&self) -> u64 {
        self.0.iter().fold(0, |sum, block| sum.wrapping_add(reads_in(block)))
    }
}

/// A touch marks its item as a get does.
fn reads_in(block: &CounterBlock) -> u64 {
    block.count(Counter::GetHits).wrapping_add(block.count(Counter::TouchHits))
}

impl Store {
    /// It leaves out threads that have yet to make their first read.
    pub fn read_count(&self) -> ReadCount<'_> {
        ReadCount(self.counter_blocks.iter().filter(|block| reads_in(block) != 0).collect())
    }

    /// Adds a watch for each of the bucket's items that shows any sign of having been read.
    pub fn watch_bucket(&self, bucket: BucketId, watches: &mut Vec<Watch>) {
        let was_read =
            |slot: &Slot| slot.kind() == Kind::Item && (slot.fetched() || slot.heat() > 0);
        let slots = || self.index.entries(bucket).map(|place| place.slot).filter(was_read);
        slots().for_each(|slot| self.heap.prefetch(slot.offset()));
        // Nothing is confirmed here. A watch that is made of stale bytes finds no slot.
        watches.extend(slots().filter_map(|slot| {
            let (address, offset) = (Address { bucket, pattern: slot.pattern() }, slot.offset());
            Some(Watch {
                address,
                offset,
                cas: self.log.record_at(offset)?.cas,
                has_cleared: false,
            })
        }));
    }
}

impl Watch {
    /// Begins to wait for a read. [`Watch::end`] must follow.
    pub fn begin(&mut self, store: &Store) {
        for _ in 0..ATTEMPTS {
            let Some((_, place)) = self.find(store) else { return };
            if !place.slot.fetched() {
                return;
            }
            if exchange(place, place.slot.unfetched()) {
                self.has_cleared = true;
                return;
            }
        }
    }

    /// Whether the item has been read since [`Watch::begin`]. Its slot is left as if nobody had looked.
    pub fn end(&mut self, store: &Store) -> bool {
        let mut was_read = None;
        for _ in 0..ATTEMPTS {
            let Some((table, place)) = self.find(store) else { break };
            was_read.get_or_insert(place.slot.fetched());
            if place.slot.fetched() || !self.has_cleared {
                break;
            }
            let fetched = place.slot.after_read().with_heat(place.slot.heat());
            if exchange(place, fetched) && store.index.is_current(table) {
                break;
            }
        }
        self.has_cleared = false;
        was_read == Some(true)
    }

    /// `None` if the item has gone.
    pub fn key(&self, store: &Store) -> Option<Vec<u8>> {
        let copy = || {
            let exact = store.find_where(self.address, |record| record.cas == self.cas)?;
            let Some(found) = exact.or(store.find_where(self.address, |_| true)?) else {
                return Ok(None);
            };
            let mut key = vec![0; found.record.key_len()];
            store.heap.read(found.record.key_offset(), &mut key);
            store.log.confirm(found.snapshot, found.record.offset).map(|()| Some(key))
        };
        settled(copy).ok().flatten()
    }

    fn find<'a>(&mut self, store: &'a Store) -> Option<(Table<'a>, Place<'a>)> {
        let attempt = || {
            let (snapshot, pattern) = (store.log.snapshot(), self.address.pattern);
            let Some(table) = store.index.table(self.address.bucket) else { return Ok(None) };
            let unmoved = |place: Place<'a>| (place.slot.offset() == self.offset).then_some(place);
            let found = match table.search(pattern, unmoved) {
                Some(place) => Some((place, self.cas)),
                None => {
                    let same = store.find_where(self.address, |record| record.cas == self.cas)?;
                    let any = same.or(store.find_where(self.address, |_| true)?);
                    any.map(|found| (found.place, found.record.cas))
                }
            };
            store.log.confirm(snapshot, table.offset)?;
            Ok(found.map(|(place, cas)| (table, place, cas)))
        };
        let (table, place, cas) = settled(attempt).ok().flatten()?;
        self.has_cleared &= cas == self.cas;
        (self.offset, self.cas) = (place.slot.offset(), cas);
        Some((table, place))
    }
}

/// Like a reader's change, it needs no lock, and no commit fails because of it.
fn exchange(place: Place<'_>, new: Slot) -> bool {
    debug_assert!(new.is_same(place.slot) && new.heat() == place.slot.heat());
    place.word.compare_exchange(place.slot.0, new.0, Relaxed, Relaxed).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Expiry;
    use crate::testing::{Heap, key, set};

    fn watches(store: &Store) -> Vec<Watch> {
        let mut watches = Vec::new();
        store.bucket_ids().for_each(|bucket| store.watch_bucket(bucket, &mut watches));
        watches
    }

    fn slots(store: &Store) -> Vec<Slot> {
        store.index.tables().flat_map(Table::live).map(|place| place.slot).collect()
    }

    #[test]
    fn watching_changes_no_heat_and_leaves_every_slot_as_it_was() {
        let heap = Heap::cache(8);
        let store = &heap.store;
        for number in 0..1000 {
            heap.with_writer(1, |writer| set(writer, &key(number), b""));
            (0..number % 5).for_each(|_| _ = heap.value(&key(number)));
        }
        let (before, mut watches) = (slots(store), watches(store));
        assert_eq!(watches.len(), 800);
        watches.iter_mut().for_each(|watch| watch.begin(store));
        // This is what a watcher that is killed leaves.
        assert!(slots(store).into_iter().eq(before.iter().map(|slot| slot.unfetched())));
        assert!(!watches.iter_mut().any(|watch| watch.end(store)));
        assert_eq!(slots(store), before);
    }

    #[test]
    fn a_watch_follows_its_item_and_makes_no_new_value_look_fetched() {
        let heap = Heap::cache(8);
        let store = &heap.store;
        let is_fetched = || store.reader(()).head(b"key").unwrap().unwrap().fetched;
        heap.with_writer(1, |writer| {
            set(writer, b"key", b"old");
            heap.value(b"key");
            let mut watch = watches(store)[0];
            watch.begin(store);
            heap.replace_table(b"key", writer);
            assert!(!is_fetched() && !watch.end(store) && is_fetched());

            watch.begin(store);
            set(writer, b"key", b"new");
            assert!(!watch.end(store) && !is_fetched());

            watch.begin(store);
            writer.touch(b"key", Expiry::In(60)).unwrap();
            assert!(watch.end(store));
            assert_eq!(watch.key(store).unwrap(), b"key");

            watch.begin(store);
            writer.delete(b"key", None).unwrap().unwrap();
            assert!(!watch.end(store) && watch.key(store).is_none());
        });
    }
}
