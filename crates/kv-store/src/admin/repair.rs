//! Repair keeps every item whose record is intact and whose slot can still be found.

use std::sync::atomic::Ordering::Relaxed;

use super::check::EXHAUSTED_CAS;
use super::{Problem, Report};
use crate::commit::{Failure, LockedBucket, Replacement, SlotAccess};
use crate::format::MAX_RECORD_BYTES;
use crate::index::Place;
use crate::log::{Extent, State, Stream};
use crate::lookup::settled;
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

    fn repair_bucket(&self, id: BucketId, drop_all: bool, scratch: &mut [u8]) -> Result<(), Error> {
        let store = self.store();
        let bucket = self.commit.lock_bucket(id)?;
        let last_cas = store.index.last_cas(id);
        let places = || store.index.entries(id);
        let records = places().filter_map(|place| {
            store.load(place.slot.offset(), scratch).map(|parsed| parsed.record.cas)
        });
        let tokens = records.chain([last_cas.load(Relaxed)]).filter(|&cas| cas < EXHAUSTED_CAS);
        last_cas.store(tokens.max().unwrap_or(0), Relaxed);
        // A hidden entry is dropped, not uncovered: its key may have been written or deleted since.
        if let Some(table) = store.index.table(id) {
            for word in table.live().map(|place| place.word) {
                let bad = settled(|| {
                    let (snapshot, place) = (store.log.snapshot(), Place::load(word));
                    let bad = place.slot.is_live()
                        && (drop_all
                            || store.entry_fault(table, place, snapshot, scratch)?.is_err());
                    Ok(bad.then_some(place))
                })?;
                if let Some(place) = bad
                    && bucket.drop_damaged(place)
                {
                    store.log.segment(store.log.segment_of(place.slot.offset())).mark_due();
                    self.counters().count(Counter::Repairs);
                }
            }
        }
        if store.bucket_fault(id).is_some() {
            self.commit.packing_tightly(|| self.heal_table(&bucket))?;
        }
        store.index.set_population(id, places().count());
        bucket.remove_orphans()
    }

    fn heal_table(&self, bucket: &LockedBucket<'_, '_>) -> Result<(), Error> {
        match self.making_room(bucket, || bucket.refit()) {
            Ok(Replacement::Done) => self.counters().count(Counter::Repairs),
            Err(Failure::Error(error)) => return Err(error),
            // The next round tries again.
            _ => {}
        }
        Ok(())
    }
}
