//! What a heap on persistent memory does besides. For any other heap, each call is one untaken branch.
//!
//! Whoever changes a slot or a directory word persists it before letting go of the bucket or the
//! hazard, and so does whoever takes the bucket over. Until then others can see a change that a power cut would undo. So whoever builds on the
//! absence of an entry first persists the tables that others are changing.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Committer;
use crate::state::HEADER_PAGE;
use crate::{BucketId, Store};

/// More than a counter can have risen by since it last reached the medium.
const LOST_COUNTS: u64 = 1 << 32;

impl Committer<'_> {
    #[inline(always)]
    pub(super) fn is_persistent(&self) -> bool {
        !self.is_usual_case && self.store.is_persistent()
    }

    #[inline(always)]
    pub(super) fn persist<T: ?Sized>(&self, part: &T) {
        if self.is_persistent() {
            self.store.persist(part);
        }
    }
}

impl Store {
    #[inline(always)]
    pub(super) fn is_persistent(&self) -> bool {
        self.durability.medium.is_some()
    }

    /// Starts the part on its way. The next [`Store::persist`] waits for it too.
    #[inline(always)]
    pub(super) fn write_back<T: ?Sized>(&self, part: &T) {
        if let Some(medium) = &self.durability.medium {
            medium.write_back(&self.heap, self.heap.range_of(part));
        }
    }

    #[inline(always)]
    pub(super) fn persist<T: ?Sized>(&self, part: &T) {
        self.persist_range(self.heap.range_of(part));
    }

    #[inline(always)]
    pub(super) fn persist_range(&self, range: Range<usize>) {
        if self.is_persistent() {
            self.persist_now(range);
        }
    }

    #[cold]
    #[inline(never)]
    fn persist_now(&self, range: Range<usize>) {
        if let Some(medium) = &self.durability.medium {
            medium.write_back(&self.heap, range);
            medium.fence(&self.heap);
        }
    }

    #[cold]
    pub(super) fn persist_bucket(&self, bucket: BucketId) {
        if self.is_persistent() {
            if let Some(table) = self.index.table(bucket) {
                self.persist_range(table.offset..table.offset + table.bytes());
            }
            self.persist(self.index.directory_word(bucket));
        }
    }

    /// For a writer that has found no entry: a cleaner may just have removed it.
    #[cold]
    pub(super) fn persist_evictions(&self, bucket: BucketId) {
        if self.hazards().any(|seen| seen == bucket) {
            self.persist_bucket(bucket);
        }
    }

    /// Call before freeing a segment, to which the medium must have no references left.
    pub(super) fn persist_changes_under_way(&self) {
        if self.is_persistent() {
            let held = self.bucket_ids().filter(|&id| !self.index.lock(id).is_idle());
            self.hazards().chain(held).for_each(|bucket| self.persist_bucket(bucket));
        }
    }

    fn hazards(&self) -> impl Iterator<Item = BucketId> {
        self.cleaners.hazards().map(|number| self.index.bucket_of(number))
    }

    /// Call after setting up or repairing what lies outside the log, which is no commit.
    pub(crate) fn finish_maintenance(&self) {
        self.persist_range(0..self.geometry.log_start());
    }

    /// The same for the header alone.
    pub(crate) fn finish_adoption(&self) {
        self.persist_range(HEADER_PAGE);
    }

    /// The same for one word.
    pub(crate) fn set_lasting(&self, word: &AtomicU64, value: u64) {
        word.store(value, Relaxed);
        self.persist(word);
    }

    /// All that a persistent heap needs after a power cut. The holders of its locks count as dead,
    /// and its hints are corrected as it is used.
    pub fn resume_after_outage(&self) {
        let header = &self.header;
        header.last_owner.fetch_add(LOST_COUNTS, Relaxed);
        header.outages.fetch_add(1, Relaxed);
        if let Some(journal) = self.journal() {
            journal.declare_gap();
        }
        self.persist(&**header);
    }
}
