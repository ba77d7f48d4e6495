//! What a cleaner does to slots. It takes no bucket's lock, so it must keep apart from the
//! replacement of a table in another way, in which neither waits long for the other.
//!
//! A cleaner announces the bucket, and then looks whether its table is frozen. A writer freezes the
//! table, and then looks at the announcements. All four steps are sequentially consistent, so at
//! least one of the two sees the other.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::time::Duration;

use kv_heap::host::Stopwatch;
use kv_heap::{Guard, Lock, Mapping, Owner, View};

use super::{Committer, SlotAccess};
use crate::crash::{self, Point};
use crate::format::{CLEANERS, CleanerEntry};
use crate::index::{BucketId, Kind, Place, Slot};
use crate::log::Appender;
use crate::lookup::{ChunkName, Found, Parsed};
use crate::{Counter, Error, FlushState, Geometry, Store};

/// Far longer than it takes to replace a table, unless the writer is off the CPU.
const FREEZE_GRACE: Duration = Duration::from_micros(500);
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

    /// The low bits of each announced bucket's number.
    pub(super) fn hazards(&self) -> impl Iterator<Item = u64> {
        self.0.iter().filter_map(|entry| entry.hazard.load(SeqCst).checked_sub(1))
    }
}

/// The right to clean: a locked entry in the table of cleaners.
pub(crate) struct Cleaner<'c, 'a> {
    commit: &'c Committer<'a>,
    entry: &'a CleanerEntry,
    /// A flush era that is known to be on the medium.
    lasting_era: Cell<Option<u32>>,
    _guard: Guard<'a>,
}

/// A cleaner's announcement. While it lives, the bucket's table is not replaced.
pub(crate) struct Hazard<'h, 'a> {
    cleaner: &'h Cleaner<'h, 'a>,
    bucket: BucketId,
}

impl<'a> Committer<'a> {
    /// `None` if all entries are taken.
    pub fn become_cleaner(&self) -> Result<Option<Cleaner<'_, 'a>>, Error> {
        let (entries, liveness) = (&self.store.cleaners.0, self.store.liveness());
        let take_free = |entry: &'a CleanerEntry| Some((entry, entry.lock.try_lock(self.owner)?));
        let inherit =
            |entry: &'a CleanerEntry| Some((entry, entry.lock.try_inherit(self.owner, liveness)?));
        let taken = entries.iter().find_map(take_free).or_else(|| entries.iter().find_map(inherit));
        let Some((entry, guard)) = taken else { return Ok(None) };
        self.store.ensure_writable()?;
        if guard.inherited() {
            self.recover_cleaner(entry);
        }
        crash::at(Point::CleanerRegistered);
        Ok(Some(Cleaner { commit: self, entry, lasting_era: Cell::new(None), _guard: guard }))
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
        let (store, log) = (self.store, &self.store.log);
        self.counters.count(Counter::Repairs);
        if let Some(number) = entry.hazard.load(SeqCst).checked_sub(1) {
            let bucket = store.index.bucket_of(number);
            for chunk in store.index.entries(bucket).filter(|at| at.slot.kind() == Kind::Chunk) {
                log.segment(log.segment_of(chunk.slot.offset())).mark_due();
            }
            store.persist_bucket(bucket);
        }
        entry.hazard.store(0, SeqCst);
    }
}

impl<'a> Cleaner<'_, 'a> {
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

    #[inline]
    pub fn enter(&self, bucket: BucketId) -> Hazard<'_, 'a> {
        self.entry.hazard.store(bucket.index() as u64 + 1, SeqCst);
        if self.commit.store.index.is_frozen(bucket) {
            self.outlast_freeze(bucket);
        }
        crash::at(Point::HazardAnnounced);
        Hazard { cleaner: self, bucket }
    }

    #[cold]
    fn outlast_freeze(&self, bucket: BucketId) {
        let (index, began) = (&self.commit.store.index, Stopwatch::start());
        self.entry.hazard.store(0, SeqCst);
        while index.is_frozen(bucket) && began.elapsed() < FREEZE_GRACE {
            std::hint::spin_loop();
        }
        self.entry.hazard.store(bucket.index() as u64 + 1, SeqCst);
        index.unfreeze(bucket);
    }
}

impl SlotAccess for Hazard<'_, '_> {
    fn committer(&self) -> &Committer<'_> {
        self.cleaner.commit
    }
}

/// Each of these changes a slot only if it still refers to the very record in hand. Without the
/// lock, it may hold a newer value by now.
impl Hazard<'_, '_> {
    /// Appends a copy of the record, for which the lane must have room, and points its slot there.
    #[inline]
    pub fn move_record(
        &self,
        place: Place<'_>,
        copy: &Parsed<'_>,
        lane: &mut Appender<'_>,
        heat: impl Fn(Slot) -> u64,
    ) -> bool {
        let (commit, size) = (self.cleaner.commit, copy.bytes.len());
        lane.write_copy(copy.bytes);
        let offset = commit.advance(lane, size, copy.record.expires());
        crash::at(Point::SurvivorCopied);
        let moved = commit.swap(place, |slot| slot.with_heat(heat(slot)).moved_to(offset));
        crash::at(Point::SurvivorMoved);
        if !moved {
            commit.store.log.add_dead(offset, size);
        }
        moved
    }

    /// Drops an item that has expired or been flushed. Its chunks are left to the caller.
    #[inline]
    pub fn expire(&self, item: &Found<'_>) -> bool {
        self.drop_item(item, |_| Slot::EMPTY)
    }

    /// Drops an item that still counts, and leaves a ghost of this age in its slot.
    #[inline]
    pub fn evict(&self, item: &Found<'_>, key_hash: u64, ghost_clock: u64) -> Result<bool, Error> {
        let _note = self.cleaner.commit.note(key_hash, 0)?;
        Ok(self.drop_item(item, |slot| slot.into_ghost(ghost_clock)))
    }

    #[inline]
    fn drop_item(&self, item: &Found<'_>, remains: impl Fn(Slot) -> Slot) -> bool {
        let commit = self.cleaner.commit;
        if !commit.swap(item.place, remains) {
            return false;
        }
        crash::at(Point::HeadEvicted);
        commit.store.log.add_dead(item.record.offset, item.record.size());
        commit.count_removal(self.bucket, item.place.slot, item.record.size());
        true
    }

    /// Removes a chunk whose head has been seen to be gone.
    pub fn remove_orphan(&self, name: &ChunkName) {
        // The head's removal may not have reached the medium yet.
        self.cleaner.commit.store.persist_bucket(self.bucket);
        self.remove_chunk(name);
    }

    /// Removes an entry whose record could not be saved from a damaged segment.
    pub fn drop_lost(&self, place: Place<'_>) {
        if self.drop_damaged(place) {
            self.cleaner.commit.count_removal(self.bucket, place.slot, 0);
        }
    }
}

impl Drop for Hazard<'_, '_> {
    #[inline]
    fn drop(&mut self) {
        // Pairs with the load in `lingering_cleaner`, so a copy of the table has our changes.
        self.cleaner.entry.hazard.store(0, Release);
    }
}

impl Store {
    /// A living cleaner that is in this bucket and does not leave at once.
    pub(super) fn lingering_cleaner(&self, bucket: BucketId) -> Option<Owner> {
        let is_here = |entry: &CleanerEntry| entry.hazard.load(SeqCst) == bucket.index() as u64 + 1;
        let lingers = |entry: &&CleanerEntry| {
            (0..HAZARD_SPINS).all(|_| {
                std::hint::spin_loop();
                is_here(entry)
            })
        };
        let lingering = self.cleaners.0.iter().filter(|entry| is_here(entry)).filter(lingers);
        // If an entry changes hands while we ask, its new holder will see that the table is frozen.
        lingering
            .filter_map(|entry| entry.lock.holder())
            .find(|&owner| !self.liveness.is_dead(owner))
    }
}
