//! What a writer does under a bucket's lock: insert, replace or remove an entry.
//!
//! The lock keeps other writers out. Cleaners may still move or drop any record meanwhile.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use kv_heap::Guard;

use super::{Committer, Failure, SlotAccess};
use crate::crash::{self, Point};
use crate::error::MAX_ATTEMPTS;
use crate::index::{Address, BucketId, Kind, Place, Slot};
use crate::log::{Appender, Destination, Draft, Form};
use crate::lookup::{Found, Key, Parsed, settled};
use crate::{Counter, Error, FlushState};

/// A token's low bits name its bucket, so that keys rarely share one.
const CAS_STEP: u64 = 1 << 12;
/// Outlasts a call that holds the bucket, unless its process is off the CPU.
const LOCK_SPINS: usize = 200;

pub(crate) struct LockedBucket<'c, 'a> {
    pub(super) commit: &'c Committer<'a>,
    pub(super) id: BucketId,
    /// Whether cleaning has failed to make room.
    pub(super) last_resort: Cell<bool>,
    _guard: Guard<'a>,
}

/// What a new record has to do with the one that it replaces. It decides what is kept of its heat.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lineage {
    SameValue,
    NewValue,
    /// The old record had expired or been flushed.
    NewItem,
}

impl<'a> Committer<'a> {
    #[inline(always)]
    pub fn lock_bucket(&self, id: BucketId) -> Result<LockedBucket<'_, 'a>, Error> {
        let guard = self.wait_for(self.store.index.lock(id))?;
        self.store.ensure_writable()?;
        let bucket = self.locked(id, guard);
        crash::at(Point::BucketLocked);
        Ok(bucket)
    }

    /// For a cleaner, which never waits for a bucket, since it may hold one already.
    pub fn try_bucket(&self, id: BucketId) -> Option<LockedBucket<'_, 'a>> {
        let lock = self.store.index.lock(id);
        for _ in 0..LOCK_SPINS {
            if lock.holder().is_none()
                && let Some(guard) = lock.try_lock(self.owner)
            {
                return Some(self.locked(id, guard));
            }
            std::hint::spin_loop();
        }
        let guard = lock.try_inherit(self.owner, self.store.liveness())?;
        Some(self.locked(id, guard))
    }

    #[inline(always)]
    fn locked(&self, id: BucketId, guard: Guard<'a>) -> LockedBucket<'_, 'a> {
        if guard.inherited() {
            return self.recovered(id, guard);
        }
        LockedBucket { commit: self, id, last_resort: Cell::new(false), _guard: guard }
    }

    /// Tidies up after a holder that died.
    #[cold]
    fn recovered(&self, id: BucketId, guard: Guard<'a>) -> LockedBucket<'_, 'a> {
        let bucket =
            LockedBucket { commit: self, id, last_resort: Cell::new(false), _guard: guard };
        self.counters.count(Counter::Repairs);
        self.store.index.unfreeze(id);
        self.store.persist_bucket(id);
        // Orphans that escape are found when their segment is cleaned.
        let _ = bucket.remove_orphans();
        bucket
    }
}

impl SlotAccess for LockedBucket<'_, '_> {
    fn committer(&self) -> &Committer<'_> {
        self.commit
    }
}

impl<'a> LockedBucket<'_, 'a> {
    /// Lets later changes use up what room is left, since cleaning has made none.
    #[inline(always)]
    pub fn set_last_resort(&self, last_resort: bool) {
        self.last_resort.set(last_resort);
    }

    /// Looks a key up for a change that builds on the answer.
    #[inline(always)]
    pub fn find(&self, key: &Key<'_>) -> Result<Option<Found<'a>>, Failure> {
        debug_assert_eq!(key.address.bucket, self.id);
        let found = self.commit.store.find(key)?;
        if found.is_none() {
            self.commit.store.persist_evictions(self.id);
        }
        Ok(found)
    }

    /// A token that no item of this bucket has had, and that `flush` lets count.
    #[inline(always)]
    pub fn issue_cas(&self, flush: FlushState) -> Result<u64, Error> {
        let store = self.commit.store;
        let last = store.index.last_cas(self.id);
        let previous = last.load(Relaxed);
        if previous < flush.floor() {
            // Whoever flushed may not have got this far.
            store.persist(&store.header.flush);
        }
        let base = previous.max(flush.floor()) / CAS_STEP * CAS_STEP;
        let cas =
            base.checked_add(CAS_STEP).ok_or(Error::Damaged)? + self.id.index() as u64 % CAS_STEP;
        last.store(cas, Relaxed);
        store.write_back(last);
        crash::at(Point::CasIssued);
        Ok(cas)
    }

    /// Adds an entry for a key that has none. `item_len` is the length of the item's whole value.
    #[inline(always)]
    pub fn insert(
        &self,
        address: Address,
        draft: &Draft<'_>,
        item_len: usize,
        to: Destination,
    ) -> Result<(), Failure> {
        let (commit, index) = (self.commit, &self.commit.store.index);
        let is_chunk = draft.form == Form::Chunk;
        let vacancy = self.vacancy(address)?;
        crash::at(Point::VacancyChosen);
        let mut lane = self.lane_with_room(to, draft.size())?;
        let _note = if is_chunk { None } else { commit.note_record(draft, item_len)? };
        let offset = commit.append(&mut lane, draft);
        let ghost = vacancy.ghost_of(address.pattern);
        let is_returning = ghost.is_some_and(|ghost| index.ghosts().is_fresh(ghost));
        let slot = Slot::new(address.pattern, offset).with_heat(is_returning.into());
        if !commit.swap(vacancy, |_| slot) {
            commit.store.log.add_dead(offset, draft.size());
            return Err(Failure::Retry);
        }
        crash::at(if is_chunk { Point::ChunkInserted } else { Point::Committed });
        index.set_population(self.id, index.population(self.id) + 1);
        commit.counters.add(Counter::Bytes, draft.size() as i64);
        commit.counters.add(Counter::Items, (!is_chunk).into());
        if ghost.is_some_and(|ghost| index.ghosts().is_near(ghost)) && !is_chunk {
            commit.counters.count(Counter::NearMisses);
        }
        Ok(())
    }

    /// Makes the draft the entry's record. The chunks of the old one are left to the caller.
    #[inline(always)]
    pub fn replace(
        &self,
        old: &Found<'_>,
        lineage: Lineage,
        draft: &Draft<'_>,
        item_len: usize,
        to: Destination,
    ) -> Result<(), Failure> {
        let (commit, size) = (self.commit, draft.size());
        let mut lane = self.lane_with_room(to, size)?;
        let _note = commit.note_record(draft, item_len)?;
        let offset = commit.append(&mut lane, draft);
        let successor = |slot: Slot| match lineage {
            Lineage::SameValue => slot.moved_to(offset),
            Lineage::NewValue => slot.moved_to(offset).unfetched(),
            Lineage::NewItem => Slot::new(slot.pattern(), offset),
        };
        if !self.supersede(old.place, old.record.size(), successor) {
            commit.store.log.add_dead(offset, size);
            return Err(Failure::Retry);
        }
        crash::at(Point::Committed);
        commit.counters.add(Counter::Bytes, size as i64 - old.record.size() as i64);
        if lineage == Lineage::NewItem {
            commit.counters.count(Counter::Reclaimed);
        }
        Ok(())
    }

    /// Removes an entry. Its chunks are left to the caller.
    #[inline(always)]
    pub fn remove(&self, old: &Found<'_>, key_hash: u64) -> Result<(), Failure> {
        let (commit, store) = (self.commit, self.commit.store);
        let _note = commit.note(key_hash, 0)?;
        if !self.supersede(old.place, old.record.size(), |_| Slot::EMPTY) {
            return Err(Failure::Retry);
        }
        crash::at(Point::Removed);
        commit.count_removal(self.id, old.place.slot, old.record.size());
        // The table may be worth shrinking by now.
        if store.index.population(self.id).is_power_of_two() {
            store.doorbell().nudge();
        }
        Ok(())
    }

    /// Moves an entry's record, of which `copy` is a copy. False if a cleaner dropped it first.
    pub fn relocate(
        &self,
        place: Place<'_>,
        copy: &Parsed<'_>,
        to: Destination,
    ) -> Result<bool, Failure> {
        let size = copy.bytes.len();
        let mut lane = self.lane_with_room(to, size)?;
        lane.write_copy(copy.bytes);
        let offset = self.commit.advance(&mut lane, size, copy.record.expires());
        let moved = self.supersede(place, size, |slot| slot.moved_to(offset));
        if !moved {
            self.commit.store.log.add_dead(offset, size);
        }
        Ok(moved)
    }

    /// Removes the chunks that have no head. Only the lock rules out that one is still to come.
    pub fn remove_orphans(&self) -> Result<(), Error> {
        let store = self.commit.store;
        for place in store.index.entries(self.id).filter(|place| place.slot.kind() == Kind::Chunk) {
            if let Some(name) = settled(|| store.chunk_name(place))?
                && settled(|| store.head_of(&name))?.is_none()
            {
                store.persist_evictions(self.id);
                self.remove_chunk(&name);
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn lane_with_room(
        &self,
        to: Destination,
        bytes: usize,
    ) -> Result<Appender<'a>, Failure> {
        self.commit.lane_with_room(to, bytes, self.last_resort.get())
    }

    /// Replaces a live slot, and follows its record through any moves. False if a cleaner dropped
    /// the entry first.
    #[inline(always)]
    fn supersede(
        &self,
        mut place: Place<'_>,
        record_bytes: usize,
        successor: impl Fn(Slot) -> Slot,
    ) -> bool {
        debug_assert!(place.slot.is_live());
        let pattern = place.slot.pattern();
        for _ in 0..MAX_ATTEMPTS {
            place = Place::load(place.word);
            if place.slot.pattern() != pattern {
                break;
            }
            // Before the commit, so that a death can make the count too high but never too low.
            self.commit.store.log.add_dead(place.slot.offset(), record_bytes);
            crash::at(Point::OldRecordCharged);
            if self.commit.swap(place, &successor) {
                return true;
            }
        }
        false
    }
}
