//! Reading: find, copy, confirm. No lock is taken, and nothing is waited for.

use std::sync::atomic::AtomicU64;

use super::miss_timer::start_timing;
use crate::crash::{self, Point};
use crate::error::Raced;
use crate::flush::Gone;
use crate::index::Place;
use crate::log::Form;
use crate::lookup::{FirstMatch, Key, settled};
use crate::{Counter, Error, Item, Store, ThreadCounters};

/// Takes note of reads. A client that cannot write to the heap passes the notes on.
pub trait Observer {
    fn count(&self, counter: Counter);
    fn saw(&self, hit: Hit<'_>);

    /// Only a client that can write to the heap has its misses timed.
    fn time_miss(&self, _stopwatch: &AtomicU64, _hash: u64) {}
}

/// A read of an item that is not yet as hot as it can be.
pub struct Hit<'a> {
    hash: u64,
    place: Place<'a>,
    store: &'a Store,
}

impl Hit<'_> {
    /// For [`Store::warm`].
    pub fn hash(&self) -> u64 {
        self.hash
    }
}

impl Observer for ThreadCounters<'_> {
    #[inline]
    fn count(&self, counter: Counter) {
        ThreadCounters::count(self, counter);
    }

    #[inline]
    fn saw(&self, Hit { place, store, .. }: Hit<'_>) {
        store.count_read(place);
    }

    #[inline]
    fn time_miss(&self, stopwatch: &AtomicU64, hash: u64) {
        start_timing(stopwatch, hash);
    }
}

/// Leaves no trace.
impl Observer for () {
    fn count(&self, _: Counter) {}
    fn saw(&self, _: Hit<'_>) {}
}

pub struct Reader<'a, O> {
    pub(super) store: &'a Store,
    observer: O,
    verify: bool,
}

enum Fetched<'a> {
    Hit(Item, Place<'a>),
    /// With the reason, if there was an entry.
    Miss(Option<Counter>),
}

impl Store {
    #[inline]
    pub fn reader<O: Observer>(&self, observer: O) -> Reader<'_, O> {
        Reader { store: self, observer, verify: false }
    }

    /// Counts a read towards the hotness of whatever item has this hash.
    pub fn warm(&self, hash: u64) {
        if let Ok(Some(found)) = self.find_where(self.index.address_of(hash), |_| true) {
            self.count_read(found.place);
        }
    }

    #[inline(always)]
    fn count_read(&self, place: Place<'_>) {
        if place.slot.heat() > 0 || !self.is_in_burst(place) {
            place.warm();
        } else if !place.slot.fetched() {
            place.mark_fetched();
        }
    }

    #[inline(never)]
    fn is_in_burst(&self, place: Place<'_>) -> bool {
        self.log.is_in_burst(place.slot.offset())
    }
}

impl<'a, O: Observer> Reader<'a, O> {
    /// Makes an item with a wrong checksum a miss.
    #[inline]
    pub fn verifying(self, verify: bool) -> Self {
        Self { verify, ..self }
    }

    /// Copies the value to the front of `out`. If the item's `len` is more than that, nothing has
    /// been copied or counted: call again with more room.
    #[inline]
    pub fn get(&self, key: &[u8], out: &mut [u8]) -> Result<Option<Item>, Error> {
        let key = self.store.key(key)?;
        Ok(match settled(|| self.fetch(&key, out))? {
            Fetched::Hit(item, _) if item.len > out.len() => Some(item),
            fetched => self.observe(&key, fetched),
        })
    }

    /// The same, but makes `out` as long as it must be.
    pub fn get_growing(&self, key: &[u8], out: &mut Vec<u8>) -> Result<Option<Item>, Error> {
        loop {
            match self.try_get(key, out).map_or_else(|| self.get(key, out), Ok)? {
                Some(item) if item.len > out.len() => out.resize(item.len.next_power_of_two(), 0),
                item => return Ok(item),
            }
        }
    }

    /// The usual cases of [`Reader::get`] in few enough instructions that successive calls overlap
    /// their cache misses. For any other case it returns `None`, and has had no effect.
    #[inline(always)]
    pub fn try_get(&self, key: &[u8], out: &mut [u8]) -> Option<Option<Item>> {
        let (store, key) = (self.store, self.store.key(key).ok()?);
        let snapshot = store.log.snapshot();
        let found = match store.find_first(&key, snapshot) {
            FirstMatch::Found(found) => found,
            FirstMatch::Absent if store.log.is_still(snapshot) => {
                return Some(self.observe(&key, Fetched::Miss(None)));
            }
            _ => return None,
        };
        crash::at(Point::ReadFound);
        let record = found.record;
        if record.form() != Form::Whole || store.gone(&record, store.flush_state()).is_some() {
            return None;
        }
        let out = out.get_mut(..record.value_len())?;
        store.heap.read(record.value_offset(), out);
        if !store.log.is_still(snapshot)
            || (self.verify && !store.log.is_intact(record, key.hash, out))
        {
            return None;
        }
        Some(self.observe(&key, Fetched::Hit(found.item(out.len()), found.place)))
    }

    /// A read that wants no value.
    pub fn head(&self, key: &[u8]) -> Result<Option<Item>, Error> {
        let key = self.store.key(key)?;
        Ok(self.observe(&key, settled(|| self.fetch(&key, &mut []))?))
    }

    /// Starts fetching what reads of these keys will need. Some dozens at a time are best.
    #[inline]
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        let mut hashes = [0; 32];
        let mut count = 0;
        for (hash, key) in hashes.iter_mut().zip(keys) {
            (*hash, count) = (self.store.hash(key), count + 1);
        }
        self.prefetch_hashes(&hashes[..count]);
    }

    #[inline]
    pub fn prefetch_hashes(&self, hashes: &[u64]) {
        let addresses = || hashes.iter().map(|&hash| self.store.index.address_of(hash));
        addresses().for_each(|address| self.store.index.prefetch(address));
        addresses().for_each(|address| self.store.prefetch_record(address));
    }

    #[inline(always)]
    fn fetch(&self, key: &Key<'_>, out: &mut [u8]) -> Result<Fetched<'a>, Raced> {
        let store = self.store;
        let Some(found) = store.find(key)? else { return Ok(Fetched::Miss(None)) };
        crash::at(Point::ReadFound);
        match store.gone(&found.record, store.flush_state()) {
            // It may have been given more time between our lookup and our look at the clock.
            Some(Gone::Expired)
                if store
                    .find(key)?
                    .is_some_and(|now| now.record.expires() != found.record.expires()) =>
            {
                return Err(Raced);
            }
            Some(Gone::Expired) => return Ok(Fetched::Miss(Some(Counter::GetExpired))),
            Some(Gone::Flushed) => return Ok(Fetched::Miss(Some(Counter::GetFlushed))),
            None => {}
        }
        let (item, manifest) = store.describe(&found, key.hash)?;
        let intact = match (out.get_mut(..item.len), manifest) {
            (None, _) => true,
            (Some(out), None) => store.copy_value(&found, key.hash, out, self.verify)?,
            (Some(out), Some(manifest)) => store.copy_chunks(&manifest, out, self.verify)?,
        };
        Ok(match intact && manifest.is_none_or(|manifest| manifest.intact) {
            true => Fetched::Hit(item, found.place),
            false => Fetched::Miss(Some(Counter::DamageFound)),
        })
    }

    #[inline(always)]
    fn observe(&self, key: &Key<'_>, fetched: Fetched<'_>) -> Option<Item> {
        match fetched {
            Fetched::Hit(item, place) => {
                self.observer.count(Counter::GetHits);
                if self.store.log.is_slow(place.slot.offset()) {
                    self.observer.count(Counter::SlowHits);
                }
                if !place.slot.is_hot() {
                    self.observer.saw(Hit { hash: key.hash, place, store: self.store });
                }
                Some(item)
            }
            Fetched::Miss(reason) => {
                self.observer.count(Counter::GetMisses);
                if let Some(stopwatch) = self.store.stopwatch(key.hash) {
                    self.observer.time_miss(stopwatch, key.hash);
                }
                reason.into_iter().for_each(|counter| self.observer.count(counter));
                None
            }
        }
    }
}
