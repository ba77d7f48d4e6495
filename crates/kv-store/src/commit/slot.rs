//! The commit itself, and what writers and cleaners both do with it.

use kv_heap::Snapshot;

use super::{Committer, Obstacle};
use crate::Counter;
use crate::crash::{self, Point};
use crate::error::MAX_ATTEMPTS;
use crate::index::{BucketId, Kind, Place, Slot};
use crate::lookup::{ChunkName, Found, Manifest};

impl Committer<'_> {
    /// Replaces a slot, unless it has changed since `place` was read. Readers may have heated it
    /// meanwhile, so `replacement` is given the slot as it is.
    ///
    /// Every change of an entry ends here. All that the new slot refers to must be complete, and the
    /// change must have been announced.
    #[inline(always)]
    pub(super) fn swap(&self, place: Place<'_>, replacement: impl Fn(Slot) -> Slot) -> bool {
        crash::at(Point::SwapPermitted);
        let swapped = place.swap(replacement);
        crash::at(Point::SlotSwapped);
        self.persist(place.word);
        swapped
    }

    #[inline(always)]
    pub(super) fn count_removal(&self, bucket: BucketId, slot: Slot, record_bytes: usize) {
        let index = &self.store.index;
        index.set_population(bucket, index.population(bucket).saturating_sub(1));
        self.counters.add(Counter::Bytes, -(record_bytes as i64));
        self.counters.add(Counter::Items, -i64::from(slot.kind() == Kind::Item));
    }
}

/// The right to change the slots of one bucket.
pub(crate) trait SlotAccess {
    fn committer(&self) -> &Committer<'_>;

    /// Empties a slot that was read after `snapshot`. It is not noted in the journal.
    fn empty(&self, place: Place<'_>, snapshot: Snapshot) -> Result<(), Obstacle>;

    /// Says that chunks without a head are left in the bucket.
    fn leave_orphans(&self);

    /// For a value whose head has gone. Chunks that it cannot remove are left to others.
    #[inline(never)]
    fn remove_chunks(&self, manifest: &Manifest) {
        if self.try_remove_chunks(manifest).is_err() {
            self.leave_orphans();
        }
    }

    fn try_remove_chunks(&self, manifest: &Manifest) -> Result<(), Obstacle> {
        let mut numbers = 0..self.committer().store.chunk_count(manifest);
        numbers.try_for_each(|number| self.remove_chunk(&manifest.chunk(number)))
    }

    fn remove_chunk(&self, name: &ChunkName) -> Result<(), Obstacle> {
        let (commit, store) = (self.committer(), self.committer().store);
        let key = store.chunk_key(name);
        let attempt = || {
            let Some(Found { place, record, snapshot }) = store.find(&key)? else { return Ok(()) };
            store.log.add_dead(record.offset, record.size());
            self.empty(place, snapshot)?;
            commit.count_removal(key.address.bucket, place.slot, record.size());
            crash::at(Point::ChunkRemoved);
            Ok(())
        };
        let mut results = std::iter::repeat_with(attempt).take(MAX_ATTEMPTS);
        results.find(|result| *result != Err(Obstacle::Raced)).unwrap_or(Err(Obstacle::Raced))
    }

    /// Removes an entry whose record cannot be trusted. No key can be noted for it, so the backup
    /// must write the whole heap again.
    fn drop_damaged(&self, place: Place<'_>, snapshot: Snapshot) -> Result<(), Obstacle> {
        self.empty(place, snapshot)?;
        if let Some(journal) = self.committer().store.journal() {
            journal.declare_gap();
        }
        Ok(())
    }
}
