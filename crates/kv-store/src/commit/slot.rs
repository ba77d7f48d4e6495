//! The commit itself, and what writers and cleaners both do with it.

use super::Committer;
use crate::Counter;
use crate::crash::{self, Point};
use crate::error::Raced;
use crate::index::{BucketId, Kind, Place, Slot};
use crate::lookup::{ChunkName, Found, Manifest, settled};

impl Committer<'_> {
    /// Replaces a slot, unless it has changed since `place` was read. Readers may have heated it
    /// meanwhile, so `replacement` is given the slot as it is.
    ///
    /// Every change of an entry ends here. All that the new slot refers to must be complete.
    #[inline(always)]
    pub(super) fn swap(&self, place: Place<'_>, replacement: impl Fn(Slot) -> Slot) -> bool {
        let swapped = place.swap(replacement);
        crash::at(Point::SlotSwapped);
        self.store.persist(place.word);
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

/// The right to change the slots of one bucket, whose table is not replaced meanwhile.
pub(crate) trait SlotAccess {
    fn committer(&self) -> &Committer<'_>;

    /// For a value whose head has gone, or was never committed.
    #[cold]
    fn remove_chunks(&self, manifest: &Manifest) {
        for number in 0..self.committer().store.chunk_count(manifest) {
            self.remove_chunk(&manifest.chunk(number));
        }
    }

    fn remove_chunk(&self, name: &ChunkName) {
        let (commit, store) = (self.committer(), self.committer().store);
        let key = store.chunk_key(name);
        // A chunk that escapes is an orphan, and goes when its segment is cleaned.
        let _ = settled(|| {
            let Some(Found { place, record, .. }) = store.find(&key)? else { return Ok(()) };
            store.log.add_dead(record.offset, record.size());
            if !commit.swap(place, |_| Slot::EMPTY) {
                return Err(Raced);
            }
            commit.count_removal(key.address.bucket, place.slot, record.size());
            crash::at(Point::ChunkRemoved);
            Ok(())
        });
    }

    /// Removes an entry whose record cannot be trusted. No key can be noted for it, so the backup
    /// must write the whole heap again.
    fn drop_damaged(&self, place: Place<'_>) -> bool {
        let commit = self.committer();
        let dropped = commit.swap(place, |_| Slot::EMPTY);
        if dropped && let Some(journal) = commit.store.journal() {
            journal.declare_gap();
        }
        dropped
    }
}
