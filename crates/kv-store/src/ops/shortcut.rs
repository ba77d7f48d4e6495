//! The usual cases of `set`, `delete` and `incr`, in few enough instructions that the work overlaps
//! their cache misses. A shortcut never waits. In any other case it returns `None`, has changed no
//! item, and leaves the call to a [`Writer`](crate::Writer).

use kv_heap::{Guard, Owner, Snapshot};

use super::arithmetic::{keep_warm, parse};
use super::{Direction, FlushState};
use crate::crash::{self, Point};
use crate::index::{Place, Slot};
use crate::log::{Appender, Attributes, Draft, Form};
use crate::lookup::{Found, Key};
use crate::{Caller, Counter, Expiry, Store, ThreadCounters};

const MOST_DIGITS: usize = 20;

pub struct Shortcut<'a> {
    store: &'a Store,
    owner: Owner,
    counters: ThreadCounters<'a>,
    key: Key<'a>,
}

impl Store {
    /// Starts fetching what the write will need, so call it before preparing the value.
    #[inline(always)]
    pub fn shortcut<'a>(&'a self, caller: &Caller, key: &'a [u8]) -> Option<Shortcut<'a>> {
        let key = self.key(key).ok().filter(|_| self.journal.is_none())?;
        self.index.prefetch_for_write(key.address);
        Some(Shortcut {
            store: self,
            owner: caller.owner,
            counters: self.thread_counters(caller.block),
            key,
        })
    }
}

impl<'a> Shortcut<'a> {
    /// Returns the new cas token.
    #[inline(always)]
    pub fn set(self, value: &[u8], flags: u32, expiry: Expiry) -> Option<u64> {
        let (store, key, expires) = (self.store, &self.key, expiry.resolve(&self.store.clock));
        if value.len() > store.max_value_bytes()
            || store.needs_chunks(key, value.len())
            || store.has_passed(expires)
        {
            return None;
        }
        let (_guard, flush, snapshot) = self.lock()?;
        let place = self.place()?;
        let cas = store.issue_cas(key.address.bucket, flush).ok()?;
        let draft = self.draft(value, Attributes { cas, flags, expires, ..Attributes::default() });
        if let Some(place) = place {
            // The tag is nearly always right, so the old record can arrive while we write the new one.

            let mut lane = self.lane(&draft)?;
            let offset = lane.append(&draft);
            self.replace(self.item_at(place, flush, snapshot).as_ref(), offset, draft.size())?;
        } else {
            store.persist_evictions(key.address.bucket);
            let vacancy = store.ready_vacancy(key.address)?;
            crash::at(Point::VacancyChosen);
            store.occupy(vacancy, &mut self.lane(&draft)?, &draft, self.counters);
        }
        self.counters.count(Counter::Sets);
        self.counters.count(Counter::TotalItems);
        Some(cas)
    }

    /// Succeeds only if there was an item.
    #[inline(always)]
    pub fn delete(self) -> Option<()> {
        let (store, address, (_guard, flush, snapshot)) =
            (self.store, self.key.address, self.lock()?);
        let old = self.item_at(self.place()??, flush, snapshot)?;
        store
            .vacate(address.bucket, &old, self.counters)
            .then(|| self.counters.count(Counter::DeleteHits))
    }

    /// Returns the new number.
    #[inline(always)]
    pub fn count(self, direction: Direction, delta: u64) -> Option<u64> {
        let (store, address, (_guard, flush, snapshot)) =
            (self.store, self.key.address, self.lock()?);
        let old = self.item_at(self.place()??, flush, snapshot)?;
        let (mut room, mut digits) = ([0; MOST_DIGITS], itoa::Buffer::new());
        let text = room.get_mut(..old.record.value_len())?;
        store.copy_value(&old, self.key.hash, text, true).ok().filter(|&is_intact| is_intact)?;
        let number = direction.apply(parse(text)?, delta);
        keep_warm(old.place);
        let cas = store.issue_cas(address.bucket, flush).ok()?;
        let draft = self
            .draft(digits.format(number).as_bytes(), Attributes { cas, ..old.record.attributes() });
        let mut lane = self.lane(&draft)?;
        self.replace(Some(&old), lane.append(&draft), draft.size())?;
        self.counters.count(direction.counters().0);
        Some(number)
    }

    #[inline(always)]
    fn lock(&self) -> Option<(Guard<'a>, FlushState, Snapshot)> {
        let store = self.store;
        let guard = store.index.lock(self.key.address.bucket).try_lock(self.owner)?;
        crash::at(Point::BucketLocked);
        let flush = store.flush_state();
        (store.is_in_use() && flush.pending().is_none())
            .then(|| (guard, flush, store.header.epoch.snapshot()))
    }

    /// The first slot with the key's tag, if the bucket has a table. It starts fetching the record
    /// up to the key's end, which often lies in the next cache line.
    #[inline(always)]
    fn place(&self) -> Option<Option<Place<'a>>> {
        let place =
            self.store.index.table(self.key.address.bucket)?.first(self.key.address.pattern);
        if let Some(place) = place {
            self.store.heap.prefetch(place.slot.offset());
            self.store.heap.prefetch(place.slot.offset() + 16 + self.key.bytes.len());
        }
        Some(place)
    }

    /// What the slot refers to, if that is our key's item, in one record.
    #[inline(always)]
    fn item_at(
        &self,
        place: Place<'a>,
        flush: FlushState,
        snapshot: Snapshot,
    ) -> Option<Found<'a>> {
        let (store, record) = (self.store, self.store.record_far_from_end(place.slot.offset())?);
        let counts = store.has_key(&record, self.key.bytes)
            && record.form() == Form::Whole
            && store.gone(&record, flush).is_none();
        (counts && store.header.epoch.is_still(snapshot)).then_some(Found {
            place,
            record,
            snapshot,
        })
    }

    #[inline(always)]
    fn draft<'d>(&'d self, value: &'d [u8], attributes: Attributes) -> Draft<'d> {
        let tier = self.store.tier_for(value.len(), self.key.hash);
        Draft { key: &self.key, form: Form::Whole, value, attributes, tier }
    }

    #[inline(always)]
    fn lane(&self, draft: &Draft<'_>) -> Option<Appender<'a>> {
        let lane = self.store.try_young_lane(self.owner, draft.tier)?;
        if lane.room() >= draft.size() { Some(lane) } else { None }
    }

    /// Commits the record at `offset`, or else counts it as dead. Its lane must still be locked.
    #[inline(always)]
    fn replace(&self, old: Option<&Found<'_>>, offset: usize, size: usize) -> Option<()> {
        let successor = |slot: Slot| slot.moved_to(offset).unfetched();
        match old {
            Some(old) if self.store.supersede(old.place, old.record.size(), successor) => {
                crash::at(Point::Committed);
                self.counters.add(Counter::Bytes, size as i64 - old.record.size() as i64);
                Some(())
            }
            _ => {
                self.store.add_dead(offset, size);
                None
            }
        }
    }
}
