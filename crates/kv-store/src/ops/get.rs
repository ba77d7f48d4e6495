//! Reading: find, copy, confirm. No lock is taken, and nothing is waited for.

use std::sync::atomic::AtomicU64;

use kv_heap::Snapshot;

use super::miss_timer::start_timing;
use crate::crash::{self, Point};
use crate::error::Raced;
use crate::flush::Gone;
use crate::index::Place;
use crate::log::{Form, Record, Value};
use crate::lookup::{FirstMatch, Found, Key, Manifest, settled};
use crate::{Counter, Error, Item, Store, ThreadCounters};

/// Takes note of reads. A client that cannot write to the heap passes the notes on.
pub trait Observer {
    fn count(&self, counter: Counter);
    fn saw(&self, hit: Hit<'_>);

    /// Only a client that can write to the heap while it reads has its misses timed.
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

/// What a read has made of an item.
pub enum Got {
    Copied(Item),
    /// It had no room for the value.
    Located(Located),
}

/// Where a value lies, for [`Reader::copy_located`]. It holds nothing up, however long it is kept.
#[derive(Clone, Copy)]
pub struct Located {
    pub item: Item,
    record: Record,
    snapshot: Snapshot,
    manifest: Option<Manifest>,
    hash: u64,
    heap_id: u64,
}

/// An item that counts, in the first slot with its tag.
struct Usual<'a> {
    found: Found<'a>,
    value: Value<'a>,
    expires: u32,
}

enum Fetched<'a> {
    Hit(Item, Found<'a>, Option<Manifest>),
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

    #[cold]
    #[inline(never)]
    fn count_read(&self, place: Place<'_>) {
        if place.slot.heat() > 0 || !self.log.is_in_burst(place.slot.offset()) {
            place.warm();
        } else if !place.slot.fetched() {
            place.mark_fetched();
        }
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
            Fetched::Hit(item, ..) if item.len > out.len() => Some(item),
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

    /// As [`Reader::get`], but a value that does not fit need not be looked up again.
    #[inline]
    pub fn get_or_locate(&self, key: &[u8], out: &mut [u8]) -> Result<Option<Got>, Error> {
        let key = self.store.key(key)?;
        Ok(match settled(|| self.fetch(&key, out))? {
            Fetched::Hit(item, found, manifest) if item.len > out.len() => {
                Some(self.located(&key, item, &found, manifest))
            }
            fetched => self.observe(&key, fetched).map(Got::Copied),
        })
    }

    /// The usual cases of [`Reader::get`] in few enough instructions that successive calls overlap
    /// their cache misses. For any other case it returns `None`, and has had no effect.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn try_get(&self, key: &[u8], out: &mut [u8]) -> Option<Option<Item>> {
        let (snapshot, key) = (self.store.log.snapshot(), self.store.key(key).ok()?);
        let Some(usual) = self.try_find(&key, snapshot)? else { return Some(None) };
        self.try_copy(&key, &usual, out).map(Some)
    }

    /// The usual cases of [`Reader::get_or_locate`].
    #[inline(always)]
    pub fn try_get_or_locate(&self, key: &[u8], out: &mut [u8]) -> Option<Option<Got>> {
        let store = self.store;
        let (snapshot, key) = (store.log.snapshot(), store.key(key).ok()?);
        let Some(usual) = self.try_find(&key, snapshot)? else { return Some(None) };
        let found = usual.found;
        if found.record.form() == Form::Whole && found.record.value_len() <= out.len() {
            return self.try_copy(&key, &usual, out).map(|item| Some(Got::Copied(item)));
        }
        let (item, manifest) = store.describe(&found, key.hash).ok()?;
        (store.log.is_still(found.snapshot) && manifest.is_none_or(|manifest| manifest.intact))
            .then(|| Some(self.located(&key, item, &found, manifest)))
    }

    /// Finishes a read. `None` if the value has gone since, and then the read must start again.
    pub fn copy_located(&self, located: &Located, out: &mut [u8]) -> Option<Item> {
        let (store, Located { item, record, hash, .. }) = (self.store, *located);
        let out = out.get_mut(..item.len).filter(|_| located.heap_id == store.superblock.id)?;
        let is_intact = match &located.manifest {
            Some(manifest) => store.copy_chunks(manifest, out, self.verify),
            None => store.copy_record(record, located.snapshot, hash, out, self.verify),
        };
        is_intact.unwrap_or(false).then(|| self.count_hit(record.offset)).map(|()| item)
    }

    /// Finds an item that counts, or counts a miss.
    #[inline(always)]
    fn try_find(&self, key: &Key<'_>, snapshot: Snapshot) -> Option<Option<Usual<'a>>> {
        let store = self.store;
        match store.find_first(key, snapshot) {
            FirstMatch::Found(found, value) => {
                crash::at(Point::ReadFound);
                let expires = store.expiry_if_counting(&found.record, store.flush_state())?;
                Some(Some(Usual { found, value, expires }))
            }
            FirstMatch::Absent if store.log.is_still(snapshot) => {
                self.count_miss(key);
                Some(None)
            }
            _ => None,
        }
    }

    #[inline(always)]
    fn try_copy(
        &self,
        key: &Key<'_>,
        &Usual { ref found, value, expires }: &Usual<'_>,
        out: &mut [u8],
    ) -> Option<Item> {
        let (log, record) = (&self.store.log, found.record);
        if record.form() != Form::Whole {
            return None;
        }
        let out = out.get_mut(..record.value_len())?;
        // It is only a hint, so it does no harm if the read then fails.
        self.warm(key, found.place);
        value.read(out);
        if !log.is_still(found.snapshot) || (self.verify && !log.is_intact(record, key.hash, out)) {
            return None;
        }
        self.count_hit(record.offset);
        Some(Item { expires, ..found.item(out.len()) })
    }

    #[inline(always)]
    fn located(
        &self,
        key: &Key<'_>,
        item: Item,
        &Found { place, record, snapshot }: &Found<'_>,
        manifest: Option<Manifest>,
    ) -> Got {
        self.warm(key, place);
        let heap_id = self.store.superblock.id;
        Got::Located(Located { item, record, snapshot, manifest, hash: key.hash, heap_id })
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
            true => Fetched::Hit(item, found, manifest),
            false => Fetched::Miss(Some(Counter::DamageFound)),
        })
    }

    #[inline(always)]
    fn observe(&self, key: &Key<'_>, fetched: Fetched<'_>) -> Option<Item> {
        match fetched {
            Fetched::Hit(item, found, _) => {
                self.count_hit(found.record.offset);
                self.warm(key, found.place);
                Some(item)
            }
            Fetched::Miss(reason) => {
                self.count_miss(key);
                reason.into_iter().for_each(|counter| self.observer.count(counter));
                None
            }
        }
    }

    #[inline(always)]
    fn count_hit(&self, offset: usize) {
        self.observer.count(Counter::GetHits);
        if self.store.log.is_slow(offset) {
            self.observer.count(Counter::SlowHits);
        }
    }

    #[inline(always)]
    fn warm(&self, key: &Key<'_>, place: Place<'_>) {
        if !place.slot.is_hot() {
            self.observer.saw(Hit { hash: key.hash, place, store: self.store });
        }
    }

    #[inline(always)]
    fn count_miss(&self, key: &Key<'_>) {
        self.observer.count(Counter::GetMisses);
        if let Some(stopwatch) = self.store.stopwatch(key.hash) {
            self.observer.time_miss(stopwatch, key.hash);
        }
    }
}
