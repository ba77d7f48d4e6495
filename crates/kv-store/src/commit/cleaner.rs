//! What a cleaner does to slots. It takes no bucket's lock, so it must keep apart from the
//! replacement of a table in another way, in which neither waits long for the other.
//!
//! A cleaner announces its change, and then looks whether the table is frozen. A writer freezes the
//! table, and then spoils what has been announced. All four steps are sequentially consistent, so at
//! least one of the two sees the other.
//!
//! The 0.1 release announces only the bucket, as a *hazard*, and waits for others' hazards to go.

use std::cell::Cell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use kv_heap::host::Stopwatch;
use kv_heap::{Guard, Intent, Lock, Mapping, Owner, Snapshot, View};

use super::{Committer, Obstacle, SlotAccess};
use crate::crash::{self, Point};
use crate::format::{CLEANERS, CleanerEntry};
use crate::index::{BucketId, Kind, Place, Queue, Slot};
use crate::log::Appender;
use crate::lookup::{Found, Parsed};
use crate::{Counter, Error, FlushState, Geometry, Store};

/// Far longer than it takes to replace a table, unless the writer is off the CPU.
const FREEZE_GRACE: Duration = Duration::from_micros(400);
const HAZARD_SPINS: u32 = 200;

/// The heap's table of cleaners.
pub(crate) struct Cleaners(View<[CleanerEntry]>);

impl Cleaners {
    pub fn map(heap: &Mapping, geometry: &Geometry) -> Self {
        Self(View::array(heap, geometry.offsets.cleaners, CLEANERS))
    }

    pub fn locks(&self) -> impl Iterator<Item = &Lock> {
        self.0.iter().map(|entry| &entry.lock)
    }

    /// Each cleaner, and where it announces its changes.
    pub(super) fn intents(&self) -> impl Iterator<Item = (Owner, &Intent)> {
        self.0.iter().filter_map(|entry| Some((entry.lock.holder()?, &entry.intent)))
    }

    /// The low bits of each announced bucket's number.
    pub(super) fn hazards(&self) -> impl Iterator<Item = u64> {
        // Pairs with the stores of a hazard, and with the exchanges that follow the first of them.
        self.0.iter().filter_map(|entry| entry.hazard.load(Acquire).checked_sub(1))
    }
}

/// The right to clean: a locked entry in the table of cleaners.
pub(crate) struct Cleaner<'a> {
    commit: Committer<'a>,
    entry: &'a CleanerEntry,
    /// A flush era that is known to be on the medium.
    lasting_era: Cell<Option<u32>>,
    _guard: Guard<'a>,
}

/// A cleaner's stay in one bucket.
pub(crate) struct Hazard<'h, 'a> {
    cleaner: &'h Cleaner<'a>,
    bucket: BucketId,
}

impl<'a> Committer<'a> {
    /// `None` if all entries are taken. Those of the dead come back with the next sweep.
    pub fn become_cleaner(&self) -> Result<Option<Cleaner<'a>>, Error> {
        let (entries, liveness) = (&self.store.cleaners.0, self.store.liveness());
        let take_free = |entry: &'a CleanerEntry| Some((entry, entry.lock.try_lock(self.owner)?));
        let inherit =
            |entry: &'a CleanerEntry| Some((entry, entry.lock.try_inherit(self.owner, liveness)?));
        let taken = entries.iter().find_map(take_free).or_else(|| inherit(&entries[0]));
        let Some((entry, guard)) = taken else { return Ok(None) };
        self.store.ensure_writable()?;
        if guard.inherited() {
            self.recover_cleaner(entry);
        }
        // It may be left from a holder that died, even if a 0.1 client has had the entry since.
        entry.intent.withdraw();
        crash::at(Point::CleanerRegistered);
        Ok(Some(Cleaner { commit: *self, entry, lasting_era: Cell::new(None), _guard: guard }))
    }

    /// Frees the entries of cleaners that have died.
    pub fn recover_cleaners(&self) {
        for entry in self.store.cleaners.0.iter().filter(|entry| entry.lock.holder().is_some()) {
            if let Some(guard) = entry.lock.try_inherit(self.owner, self.store.liveness())
                && guard.inherited()
            {
                self.recover_cleaner(entry);
            }
        }
    }

    /// The dead cleaner may have left the chunks of an evicted item.
    #[cold]
    fn recover_cleaner(&self, entry: &CleanerEntry) {
        self.counters.count(Counter::Repairs);
        if let Some(number) = entry.hazard.load(Relaxed).checked_sub(1) {
            let bucket = self.store.index.bucket_of(number);
            self.store.look_for_orphans_later(bucket);
            self.store.persist_bucket(bucket);
        }
        // As in `Hazard::drop`.
        entry.hazard.store(0, Release);
    }
}

impl<'a> Cleaner<'a> {
    /// The flush state, for a cleaner that will drop items because of it. A power cut must not undo
    /// the flush and leave those dropped.
    pub fn lasting_flush(&self) -> FlushState {
        let store = self.commit.store;
        let flush = store.flush_state();
        if self.lasting_era.replace(Some(flush.era())) != Some(flush.era()) {
            store.persist(&store.header.flush);
        }
        flush
    }

    /// Words that pass from each holder of the entry to the next.
    pub fn progress(&self) -> &[AtomicU32; 8] {
        &self.entry.progress
    }

    #[inline]
    pub fn enter(&self, bucket: BucketId) -> Hazard<'_, 'a> {
        // The fence before each change orders it with the look at the table.
        self.entry.hazard.store(bucket.index() as u64 + 1, Relaxed);
        crash::at(Point::HazardAnnounced);
        Hazard { cleaner: self, bucket }
    }
}

/// Each of these changes a slot only if it still refers to the very record in hand. Without the
/// lock, it may hold a newer value by now. After [`Obstacle::Raced`], look the record up again.
impl Hazard<'_, '_> {
    /// `is_same_record` is asked once the announcement has pinned the record's segment.
    #[inline]
    fn swap(
        &self,
        place: Place<'_>,
        is_same_record: impl FnOnce() -> bool,
        replacement: impl Fn(Slot) -> Slot,
    ) -> Result<(), Obstacle> {
        let (commit, intent) = (&self.cleaner.commit, &self.cleaner.entry.intent);
        let store = commit.store;
        intent.announce_unlocked(store.target_of(self.bucket, place.word), place.slot.0);
        crash::at(Point::IntentAnnounced);
        let (table, is_retired) = (store.index.ordered_descriptor(self.bucket), store.is_retired());
        let is_swapped = !table.is_frozen()
            && !is_retired
            && table.covers(store.heap.range_of(place.word).start)
            && place.is_unchanged()
            && is_same_record()
            && commit.swap(place, replacement);
        intent.withdraw();
        if table.is_frozen() {
            self.outlast_freeze();
        }
        match is_swapped {
            true => Ok(()),
            false if is_retired => Err(Obstacle::Retired),
            false => Err(Obstacle::Raced),
        }
    }

    /// Lets the writer finish its copy, or else makes it fail.
    #[cold]
    fn outlast_freeze(&self) {
        let (index, hazard) = (&self.cleaner.commit.store.index, &self.cleaner.entry.hazard);
        let (is_frozen, began) = (|| index.descriptor(self.bucket).is_frozen(), Stopwatch::start());
        // As in `drop`. A 0.1 client gives its copy up while it sees our hazard.
        hazard.store(0, Release);
        while is_frozen() && began.elapsed() < FREEZE_GRACE {
            std::hint::spin_loop();
        }
        hazard.store(self.bucket.index() as u64 + 1, Relaxed);
        if is_frozen() {
            index.unfreeze(self.bucket);
        }
    }

    /// For a record that may lie outside the victim, where its offset may have been reused.
    #[inline]
    fn swap_confirmed(
        &self,
        place: Place<'_>,
        snapshot: Snapshot,
        new: Slot,
    ) -> Result<(), Obstacle> {
        let log = &self.cleaner.commit.store.log;
        let is_same_record = || {
            log.confirm(snapshot, place.slot.offset()).is_ok()
                || log.has_future_stamp(log.segment_of(place.slot.offset()))
        };
        self.swap(place, is_same_record, |_| new)
    }

    /// Appends a copy of one of the victim's records, for which the lane must have room, and points
    /// its slot there.
    #[inline]
    pub fn move_record(
        &self,
        place: Place<'_>,
        copy: &Parsed<'_>,
        lane: &mut Appender<'_>,
        heat: impl Fn(Slot) -> u64,
    ) -> Result<(), Obstacle> {
        let (commit, size) = (&self.cleaner.commit, copy.bytes.len());
        lane.write_copy(copy.bytes);
        let offset = commit.advance(lane, size, copy.record.due());
        crash::at(Point::SurvivorCopied);
        let moved = self.swap(place, || true, |slot| slot.with_heat(heat(slot)).moved_to(offset));
        crash::at(Point::SurvivorMoved);
        moved.inspect_err(|_| commit.store.log.add_dead(offset, size))
    }

    /// Drops an item that has expired or been flushed. Its chunks are left to the caller.
    #[inline]
    pub fn expire(&self, item: &Found<'_>) -> Result<(), Obstacle> {
        self.drop_item(item, emptied(item.place, item.snapshot))
    }

    /// Drops an item that still counts, and leaves a ghost of this age in its slot.
    #[inline]
    pub fn evict(
        &self,
        item: &Found<'_>,
        key_hash: u64,
        ghost_clock: u64,
        from: Queue,
    ) -> Result<(), Obstacle> {
        let _note = self.cleaner.commit.note(key_hash, 0)?;
        self.drop_item(item, item.place.slot.into_ghost(ghost_clock, from))
    }

    #[inline]
    fn drop_item(&self, item: &Found<'_>, remains: Slot) -> Result<(), Obstacle> {
        let commit = &self.cleaner.commit;
        self.swap_confirmed(item.place, item.snapshot, remains)?;
        crash::at(Point::HeadEvicted);
        commit.store.log.add_dead(item.record.offset, item.record.size());
        commit.count_removal(self.bucket, item.place.slot, item.record.size());
        Ok(())
    }

    /// Removes an entry whose record could not be saved from a damaged segment.
    pub fn drop_lost(&self, place: Place<'_>, snapshot: Snapshot) -> Result<(), Obstacle> {
        self.drop_damaged(place, snapshot)?;
        self.cleaner.commit.count_removal(self.bucket, place.slot, 0);
        Ok(())
    }
}

/// A slot refers to one offset only once in each epoch, so this does not repeat.
#[inline]
fn emptied(place: Place<'_>, snapshot: Snapshot) -> Slot {
    Slot::emptied(place.slot.0 ^ Slot::emptied(snapshot.number()).0)
}

impl SlotAccess for Hazard<'_, '_> {
    fn committer(&self) -> &Committer<'_> {
        &self.cleaner.commit
    }

    fn empty(&self, place: Place<'_>, snapshot: Snapshot) -> Result<(), Obstacle> {
        self.swap_confirmed(place, snapshot, emptied(place, snapshot))
    }

    fn leave_orphans(&self) {
        self.cleaner.commit.store.look_for_orphans_later(self.bucket);
    }
}

impl Drop for Hazard<'_, '_> {
    #[inline]
    fn drop(&mut self) {
        // Pairs with the loads of a hazard, so whoever sees it gone has our changes.
        self.cleaner.entry.hazard.store(0, Release);
    }
}

impl Store {
    /// Has the segments scanned in which the bucket has chunks.
    fn look_for_orphans_later(&self, bucket: BucketId) {
        for chunk in self.index.entries(bucket).filter(|place| place.slot.kind() == Kind::Chunk) {
            self.log.segment(self.log.segment_of(chunk.slot.offset())).mark_due();
        }
    }

    /// A living 0.1 client that is cleaning in this bucket, and does not leave at once.
    pub(crate) fn legacy_cleaner_in(&self, bucket: BucketId) -> Option<Owner> {
        // Pairs with that client's store of its hazard, after which it reads our lock or our freeze.
        let is_here = |entry: &CleanerEntry| entry.hazard.load(SeqCst) == bucket.index() as u64 + 1;
        let lingers = |entry: &CleanerEntry| {
            (0..HAZARD_SPINS).all(|_| {
                std::hint::spin_loop();
                is_here(entry)
            })
        };
        // If an entry changes hands while we ask, its new holder will see what we have done so far.
        self.cleaners.0.iter().filter(|entry| is_here(entry)).find_map(|entry| {
            let holder = entry.lock.holder().filter(|holder| holder.is_legacy())?;
            (lingers(entry) && !self.liveness.is_dead(holder)).then_some(holder)
        })
    }
}
