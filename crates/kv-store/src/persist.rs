//! What a heap on persistent memory does besides. For any other heap, each call is one untaken branch.
//!
//! Whoever changes a slot or a directory word persists it before letting go of the bucket or the
//! hazard. Until then others can see a change that a power cut would undo. So whoever builds on the
//! absence of an entry first persists the tables that others are changing.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::crash::{self, Point};
use crate::index::{Place, Slot};
use crate::{BucketId, Store};

/// More than a counter can have risen by since it last reached the medium.
const LOST_COUNTS: u64 = 1 << 32;

impl Store {
    /// Starts the part on its way. The next [`Store::persist`] waits for it too.
    #[inline(always)]
    pub(crate) fn write_back<T: ?Sized>(&self, part: &T) {
        if let Some(medium) = &self.medium {
            medium.write_back(&self.heap, self.heap.range_of(part));
        }
    }

    #[inline(always)]
    pub(crate) fn persist<T: ?Sized>(&self, part: &T) {
        self.persist_range(self.heap.range_of(part));
    }

    #[inline(always)]
    pub(crate) fn persist_range(&self, range: Range<usize>) {
        if self.medium.is_some() {
            self.persist_now(range);
        }
    }

    #[cold]
    #[inline(never)]
    fn persist_now(&self, range: Range<usize>) {
        if let Some(medium) = &self.medium {
            medium.write_back(&self.heap, range);
            medium.fence(&self.heap);
        }
    }

    /// Replaces a slot, if it still refers to the same record.
    #[inline(always)]
    pub(crate) fn swap(&self, place: Place<'_>, replacement: impl Fn(Slot) -> Slot) -> bool {
        let swapped = place.swap(replacement);
        crash::at(Point::SlotSwapped);
        self.persist(place.word);
        swapped
    }

    #[cold]
    pub(crate) fn persist_bucket(&self, bucket: BucketId) {
        if self.medium.is_some() {
            self.index
                .table(bucket)
                .inspect(|table| self.persist_range(table.offset..table.offset + table.bytes()));
            self.persist(self.index.directory_word(bucket));
        }
    }

    /// For a writer that has found no entry: a cleaner may just have removed it.
    #[inline(always)]
    pub(crate) fn persist_evictions(&self, bucket: BucketId) {
        if self.medium.is_some() && self.hazards().any(|seen| seen == bucket) {
            self.persist_bucket(bucket);
        }
    }

    /// Call before freeing a segment, to which the medium must have no references left.
    pub(crate) fn persist_changes_under_way(&self) {
        if self.medium.is_some() {
            let held = self.bucket_ids().filter(|&id| self.index.lock(id).holder().is_some());
            self.hazards().chain(held).for_each(|bucket| self.persist_bucket(bucket));
        }
    }

    fn hazards(&self) -> impl Iterator<Item = BucketId> {
        let numbers =
            self.cleaners.iter().filter_map(|seat| seat.hazard.load(SeqCst).checked_sub(1));
        numbers.map(|number| self.index.bucket_of(number))
    }

    /// Everything but the log.
    pub(crate) fn persist_tables(&self) {
        self.persist_range(0..self.geometry.log_start());
    }

    /// All that a persistent heap needs after a power cut. The holders of its locks count as dead,
    /// and its hints are corrected as it is used.
    pub fn resume_after_outage(&self) {
        let header = &self.header;
        header.last_owner.fetch_add(LOST_COUNTS, SeqCst);
        header.outages.fetch_add(1, Relaxed);
        self.journal().inspect(|journal| journal.declare_gap());
        self.persist(&**header);
    }
}
