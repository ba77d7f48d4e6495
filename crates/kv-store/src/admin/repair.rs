//! Repair keeps every item whose record is intact and whose slot can still be found.

use std::sync::atomic::Ordering::Relaxed;

use super::check::EXHAUSTED_CAS;
use super::{Problem, Report};
use crate::commit::{LockedBucket, Obstacle, SlotAccess};
use crate::error::MAX_ATTEMPTS;
use crate::format::MAX_RECORD_BYTES;
use crate::index::Place;
use crate::log::{Extent, State, Stream};
use crate::lookup::settled;
use crate::ops::{Abort, Manner};
use crate::{BucketId, Counter, Error, SegmentId, Writer};

/// One repair can uncover another, as when a lost chunk dooms its head.
const ROUNDS: usize = 4;

impl Writer<'_> {
    /// Returns the check of the repaired heap. `step` is called as the work goes on.
    pub fn repair(&self, mut step: impl FnMut()) -> Result<Report, Error> {
        let store = self.store();
        let mut scratch = vec![0; MAX_RECORD_BYTES];
        let mut report = Report::default();
        for _ in 0..ROUNDS {
            self.sweep()?;
            store.log.segment_ids().for_each(|id| self.repair_descriptor(id));
            // Nothing says any more which items were flushed, so all must go.
            let flush_is_lost = store.flush_state().floor() >= EXHAUSTED_CAS;
            for id in store.bucket_ids() {
                self.repair_bucket(id, flush_is_lost, &mut scratch)?;
                step();
            }
            if flush_is_lost {
                store.header.flush.store(0, Relaxed);
            }
            for id in store.log.segment_ids() {
                if let Some(Problem::Record { .. } | Problem::Segment { .. }) =
                    settled(|| store.check_segment(id, &mut scratch))?
                {
                    self.salvage(id)?;
                }
                step();
            }
            self.restore_room()?;
            report = store.check(&mut step)?;
            if report.is_sound() {
                break;
            }
        }
        for (gauge, counted) in [(Counter::Items, report.items), (Counter::Bytes, report.bytes)] {
            self.counters().add(gauge, counted.wrapping_sub(store.total(gauge)) as i64);
        }
        store.finish_maintenance();
        Ok(report)
    }

    fn repair_descriptor(&self, id: SegmentId) {
        let (store, segment) = (self.store(), self.store().log.segment(id));
        if store.log.has_future_stamp(id) {
            store.retire_segment(id);
        }
        if segment.state() == State::Absent {
            segment.set_extent(Extent::empty(Stream::Young));
        } else if store.log.extent(id).is_none() {
            // Dropping the claim resets the extent.
            store.log.claim(id, State::Free, self.commit.owner());
        }
    }

    /// Frees a segment in each tier that has none.
    fn restore_room(&self) -> Result<(), Error> {
        let log = &self.store().log;
        let Some(cleaner) = self.commit.become_cleaner()? else { return Ok(()) };
        for &tier in log.tiers() {
            for _ in 0..MAX_ATTEMPTS {
                if log.free_segments(tier) > 0 || self.gather_room(&cleaner, tier)?.is_none() {
                    break;
                }
            }
        }
        Ok(())
    }

    fn repair_bucket(&self, id: BucketId, drop_all: bool, scratch: &mut [u8]) -> Result<(), Error> {
        let store = self.store();
        let before = self.retries.packs_tightly.replace(true);
        let outcome = self.with_bucket(id, Manner::UNBROKEN, |bucket| {
            self.repair_counter(bucket, id, scratch)?;
            self.drop_bad_entries(bucket, id, drop_all, scratch)?;
            if store.bucket_fault(id).is_some() {
                bucket.refit_table()?;
                self.counters().count(Counter::Repairs);
            }
            store.index.set_population(id, store.index.entries(id).count());
            Ok(bucket.remove_orphans()?)
        });
        self.retries.packs_tightly.set(before);
        outcome.map(drop)
    }

    /// Puts the bucket's counter at or above every token in it.
    fn repair_counter(
        &self,
        bucket: &LockedBucket<'_>,
        id: BucketId,
        scratch: &mut [u8],
    ) -> Result<(), Obstacle> {
        let store = self.store();
        let counter = store.index.lock(id).counter();
        let records = store.index.entries(id).filter_map(|place| {
            store.load(place.slot.offset(), scratch).map(|parsed| parsed.record.cas)
        });
        let highest =
            records.chain([counter]).filter(|&cas| cas < EXHAUSTED_CAS).max().unwrap_or(0);
        if highest == counter { Ok(()) } else { bucket.correct_counter(highest) }
    }

    /// A hidden entry is dropped, not uncovered: its key may have been written or deleted since.
    fn drop_bad_entries(
        &self,
        bucket: &LockedBucket<'_>,
        id: BucketId,
        drop_all: bool,
        scratch: &mut [u8],
    ) -> Result<(), Abort> {
        let store = self.store();
        let Some(table) = store.index.table(id) else { return Ok(()) };
        for word in table.live().map(|place| place.word) {
            let (snapshot, place) = (store.log.snapshot(), Place::load(word));
            if place.slot.is_live()
                && (drop_all || store.entry_fault(table, place, snapshot, scratch)?.is_err())
            {
                bucket.drop_damaged(place, snapshot)?;
                store.log.segment(store.log.segment_of(place.slot.offset())).mark_due();
                self.counters().count(Counter::Repairs);
            }
        }
        Ok(())
    }
}
