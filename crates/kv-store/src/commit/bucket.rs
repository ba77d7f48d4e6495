//! What a writer does under a bucket's lock: insert, replace or remove an entry.
//!
//! The lock keeps other writers out, until one of them takes it over. Cleaners may move or drop any
//! record meanwhile. So all that is read here may be outdated, and only [`LockedBucket::swap`] tells.

use std::cell::Cell;

use kv_heap::{Hold, Renewal, Snapshot, Taken, rarely};

use super::{Committer, Leftovers, Obstacle, SlotAccess};
use crate::crash::{self, Point};
use crate::index::{Address, BucketId, Kind, Place, Reads, Slot};
use crate::log::{Appender, Destination, Draft, Form, Record};
use crate::lookup::{Found, Parsed};
use crate::{Counter, FlushState, Store};

/// A token's low bits name its bucket, so that keys rarely share one.
const CAS_STEP: u64 = 1 << 12;
const LONGEST_NUMBER: usize = u64::MAX.ilog10() as usize + 1;

pub(crate) struct LockedBucket<'a> {
    pub(super) commit: Committer<'a>,
    pub(super) id: BucketId,
    pub(super) hold: Hold<'a>,
    /// The lock's counter, as we last knew it.
    counter: Cell<u64>,
    /// What our next renewal makes it: one more, or else the last token that we were issued.
    next_counter: Cell<u64>,
    /// For when cleaning has failed: records may go wherever room is left.
    pub leftovers: Leftovers,
    /// For when the table cannot grow just now.
    pub accepts_crowding: bool,
}

/// What a new record has to do with the one that it replaces. It decides what is kept of its heat.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lineage {
    SameValue,
    NewValue,
    /// The old record had expired or been flushed.
    NewItem,
}

impl<'a> LockedBucket<'a> {
    #[inline(always)]
    pub(super) fn new(commit: Committer<'a>, id: BucketId, taken: Taken<'a>) -> Self {
        let Taken { hold, counter, .. } = taken;
        let (counter, next_counter) = (Cell::new(counter), Cell::new(counter.wrapping_add(1)));
        Self {
            commit,
            id,
            hold,
            counter,
            next_counter,
            leftovers: Leftovers::None,
            accepts_crowding: false,
        }
    }

    #[inline(always)]
    pub fn store(&self) -> &'a Store {
        self.commit.store
    }

    /// Whether no other writer has been in the bucket since we locked it.
    #[inline(always)]
    pub fn is_held(&self) -> bool {
        self.hold.is_valid()
    }

    /// Call before building on the absence of an entry.
    #[inline(always)]
    pub fn rely_on_absence(&self) {
        if self.commit.is_persistent() {
            self.commit.store.persist_evictions(self.id);
        }
    }

    /// A token that no item of this bucket has had, and that `flush` lets count. It is ours only if
    /// our next change succeeds.
    #[inline(always)]
    pub fn issue_cas(&self, flush: FlushState) -> Result<u64, Obstacle> {
        let (store, known, next) = (self.commit.store, self.counter.get(), self.next_counter.get());
        if known < flush.floor() {
            // Whoever flushed may not have got this far.
            self.commit.persist(&store.header.flush);
        }
        let base = next.max(flush.floor()) / CAS_STEP * CAS_STEP;
        let base = base.checked_add(CAS_STEP).ok_or(Obstacle::NoTokens)?;
        let cas = base + self.id.index() as u64 % CAS_STEP;
        self.next_counter.set(cas);
        crash::at(Point::CasIssued);
        // One less is still above every earlier token, and the floor.
        Ok(cas - u64::from(self.commit.issues_aliased_tokens))
    }

    /// Makes the tokens that we have been issued ours, with no change.
    #[inline(always)]
    pub fn keep_tokens(&self) -> Result<(), Obstacle> {
        self.renew(|| true)
    }

    /// For tokens that an attempt was issued before it failed.
    pub(super) fn forget_tokens(&self) {
        self.next_counter.set(self.counter.get().wrapping_add(1));
    }

    /// For a counter that damage has left too low, or near its end.
    pub fn correct_counter(&self, counter: u64) -> Result<(), Obstacle> {
        self.next_counter.set(counter.wrapping_add(1));
        self.renew(|| true)
    }

    /// Announces the change in the lane, makes sure of the lock, and commits.
    #[inline(always)]
    pub(super) fn swap(
        &self,
        lane: &Appender<'_>,
        place: Place<'_>,
        replacement: impl Fn(Slot) -> Slot,
    ) -> Result<(), Obstacle> {
        lane.intent().announce(self.commit.store.target_of(self.id, place.word), place.slot.0);
        crash::at(Point::IntentAnnounced);
        let renewed = self.renew(|| {
            crash::at(Point::CounterRaised);
            place.is_unchanged()
        });
        if renewed.is_ok() && self.commit.swap(place, replacement) {
            lane.intent().withdraw();
            return Ok(());
        }
        rarely();
        lane.intent().withdraw();
        renewed.and(Err(Obstacle::Raced))
    }

    #[inline(always)]
    pub(super) fn renew(&self, is_unchanged: impl FnOnce() -> bool) -> Result<(), Obstacle> {
        let (known, next) = (self.counter.get(), self.next_counter.get());
        let renewal = self.hold.renew(known, next, is_unchanged);
        if renewal == Renewal::Revoked {
            return Err(Obstacle::Revoked);
        }
        self.counter.set(next);
        self.next_counter.set(next.wrapping_add(1));
        // No token may reach the medium before the counter that covers it.
        self.commit.persist(self.hold.lock());
        if renewal == Renewal::Granted { Ok(()) } else { Err(Obstacle::Raced) }
    }

    /// Adds an entry for a key that has none. `item_len` is the length of the item's whole value.
    #[inline(always)]
    pub fn insert(
        &self,
        address: Address,
        draft: &Draft<'_>,
        item_len: usize,
        to: Destination,
    ) -> Result<(), Obstacle> {
        debug_assert_eq!(address.bucket, self.id);
        let (commit, index) = (&self.commit, &self.commit.store.index);
        let is_chunk = draft.form == Form::Chunk;
        let vacancy = self.vacancy(address)?;
        crash::at(Point::VacancyChosen);
        let mut lane = self.lane_with_room(to, draft.size())?;
        if let Some((summary, widened)) = vacancy.summary {
            self.swap(&lane, summary, |_| widened)?;
        }
        let offset = commit.append(&mut lane, draft);
        let ghost = vacancy.place.ghost_of(address.pattern);
        let is_returning = ghost.is_some_and(|ghost| index.ghosts().is_fresh(ghost));
        let slot = Slot::new(address.pattern, offset).with_heat(is_returning.into());
        self.publish(&lane, (offset, draft, item_len), vacancy.place, |_| slot)?;
        crash::at(if is_chunk { Point::ChunkInserted } else { Point::Committed });
        index.set_population(self.id, index.population(self.id) + 1);
        commit.counters.add(Counter::Bytes, draft.size() as i64);
        commit.counters.add(Counter::Items, (!is_chunk).into());
        if let Some(ghost) = ghost.filter(|&ghost| index.ghosts().is_near(ghost) && !is_chunk) {
            index.ghosts().count_return(ghost);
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
    ) -> Result<(), Obstacle> {
        let (commit, old_bytes) = (&self.commit, old.record.size());
        // A new expiry or one more digit is a few bytes, and must not be what a full store refuses.
        let is_exchange = draft.size() <= old_bytes
            || old.record.form() == Form::Head
            || lineage == Lineage::SameValue
            || item_len <= LONGEST_NUMBER;
        let mut lane = self.lane_for(to, draft.size(), is_exchange)?;
        let offset = commit.append(&mut lane, draft);
        self.count_as_dead(&old.record);
        let new = Slot::new(old.place.slot.pattern(), offset);
        let kept = match lineage {
            Lineage::SameValue => Reads::ALL,
            Lineage::NewValue => Reads::HEAT,
            Lineage::NewItem => Reads::NONE,
        };
        self.publish(&lane, (offset, draft, item_len), old.place, |slot| new.keeping(kept, slot))?;
        crash::at(Point::Committed);
        commit.counters.add(Counter::Bytes, draft.size() as i64 - old_bytes as i64);
        if lineage == Lineage::NewItem {
            commit.counters.count(Counter::Reclaimed);
        }
        Ok(())
    }

    /// Notes and commits a record that has been appended at `offset`, or else counts it as dead.
    ///
    /// A process that dies in here has committed or has not, and leaves three locks. The next writer
    /// of the bucket takes that over (`lock.rs`). The lane's next holder has the segment's dead bytes
    /// recounted (`log/lane.rs`). The ring's next holder counts the note (`journal/ring.rs`).
    #[inline(always)]
    fn publish(
        &self,
        lane: &Appender<'_>,
        (offset, draft, item_len): (usize, &Draft<'_>, usize),
        place: Place<'_>,
        replacement: impl Fn(Slot) -> Slot,
    ) -> Result<(), Obstacle> {
        let obstacle = match self.commit.note_record(draft, item_len) {
            Ok(note) => match self.swap(lane, place, replacement) {
                Ok(()) => {
                    drop(note);
                    return Ok(());
                }
                Err(obstacle) => obstacle,
            },
            Err(obstacle) => obstacle,
        };
        rarely();
        self.commit.store.log.add_dead(offset, draft.size());
        Err(obstacle)
    }

    /// Removes an entry. Its chunks are left to the caller.
    #[inline(always)]
    pub fn remove(&self, old: &Found<'_>, key_hash: u64) -> Result<(), Obstacle> {
        let (commit, store) = (&self.commit, self.commit.store);
        let lane = commit.lock_lane(Destination::ANY)?;
        let note = commit.note(key_hash, 0)?;
        self.count_as_dead(&old.record);
        let empty = self.empty_slot();
        self.swap(&lane, old.place, |_| empty)?;
        drop((note, lane));
        crash::at(Point::Removed);
        commit.count_removal(self.id, old.place.slot, old.record.size());
        // The table may be worth shrinking by now.
        if store.index.population(self.id).is_power_of_two() {
            store.doorbell().nudge();
        }
        Ok(())
    }

    /// Moves an entry's record, of which `copy` is a verified copy.
    pub fn relocate(
        &self,
        place: Place<'_>,
        copy: &Parsed<'_>,
        to: Destination,
    ) -> Result<(), Obstacle> {
        let mut lane = self.lane_with_room(to, copy.bytes.len())?;
        lane.write_copy(copy.bytes);
        self.commit_copy(&mut lane, place, &copy.record)
    }

    /// Points the slot at a copy of its record, which has just been written through the lane.
    pub(super) fn commit_copy(
        &self,
        lane: &mut Appender<'_>,
        place: Place<'_>,
        record: &Record,
    ) -> Result<(), Obstacle> {
        let offset = self.commit.advance(lane, record.size(), record.due());
        self.count_as_dead(record);
        self.swap(lane, place, |slot| slot.moved_to(offset))
            .inspect_err(|_| self.commit.store.log.add_dead(offset, record.size()))
    }

    /// Removes the chunks that have no head, unless their upload is registered. Whoever was writing
    /// them without that will find them missing before it commits the head, which takes this lock.
    pub fn remove_orphans(&self) -> Result<(), Obstacle> {
        let store = self.commit.store;
        let mut last_spared = None;
        for place in store.index.entries(self.id).filter(|place| place.slot.kind() == Kind::Chunk) {
            let Some(name) = store.chunk_name(place).unwrap_or(None) else { continue };
            if last_spared == Some(name.value()) {
                continue;
            }
            if store.uploads.find(name.value()).is_some() || store.has_head(&name)? {
                last_spared = Some(name.value());
                continue;
            }
            self.rely_on_absence();
            self.remove_chunk(&name)?;
        }
        Ok(())
    }

    /// Once we have the lane, whoever closes the heap waits for us even if we lose the bucket.
    #[inline(always)]
    pub(super) fn lane_with_room(
        &self,
        to: Destination,
        bytes: usize,
    ) -> Result<Appender<'a>, Obstacle> {
        self.lane_for(to, bytes, false)
    }

    #[inline(always)]
    fn lane_for(
        &self,
        to: Destination,
        bytes: usize,
        is_exchange: bool,
    ) -> Result<Appender<'a>, Obstacle> {
        let lane = self.commit.lane_with_room(to, bytes, self.leftovers, is_exchange)?;
        if self.is_held() { Ok(lane) } else { Err(Obstacle::Revoked) }
    }

    /// Before the commit, so that a death can make the count too high but never too low.
    #[inline(always)]
    fn count_as_dead(&self, old: &Record) {
        self.commit.store.log.add_dead(old.offset, old.size());
        crash::at(Point::OldRecordCharged);
    }

    /// The counter never repeats, so neither does this.
    #[inline(always)]
    fn empty_slot(&self) -> Slot {
        Slot::emptied(self.next_counter.get())
    }
}

impl SlotAccess for LockedBucket<'_> {
    #[inline(always)]
    fn committer(&self) -> &Committer<'_> {
        &self.commit
    }

    fn empty(&self, place: Place<'_>, _: Snapshot) -> Result<(), Obstacle> {
        let empty = self.empty_slot();
        self.swap(&self.commit.lock_lane(Destination::ANY)?, place, |_| empty)
    }

    fn leave_orphans(&self) {
        self.hold.leave_unfinished();
    }
}
