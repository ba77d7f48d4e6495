//! Repair keeps every item whose record is intact and whose slot can still be found.

use std::sync::atomic::Ordering::SeqCst;

use super::verify::EXHAUSTED_CAS;
use super::{Problem, Report};
use crate::format::MAX_RECORD_BYTES;
use crate::index::{Place, Slot};
use crate::log::{Extent, State, Stream};
use crate::lookup::settled;
use crate::{BucketId, Counter, Error, SegmentId, Writer};

/// One repair can uncover another, as when a lost chunk dooms its head.
const ROUNDS: usize = 4;

impl Writer<'_> {
    /// Returns the check of the repaired heap. `step` is called as the work goes on.
    pub fn repair(&self, mut step: impl FnMut()) -> Result<Report, Error> {
        let store = self.store;
        let mut scratch = vec![0; MAX_RECORD_BYTES];
        let mut report = Report::default();
        for _ in 0..ROUNDS {
            self.sweep()?;
            store.segment_ids().for_each(|id| self.repair_descriptor(id));
            // Nothing says any more which items were flushed, so all must go.
            let flush_is_lost = store.flush_state().floor() >= EXHAUSTED_CAS;
            for id in store.bucket_ids() {
                self.repair_bucket(id, flush_is_lost, &mut scratch)?;
                step();
            }
            if flush_is_lost {
                store.header.flush.store(0, SeqCst);
            }
            for id in store.segment_ids() {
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
            self.counters.add(gauge, counted.wrapping_sub(store.total(gauge)) as i64);
        }
        store.persist_tables();
        Ok(report)
    }

    fn repair_descriptor(&self, id: SegmentId) {
        let (store, segment) = (self.store, self.store.segment(id));
        if store.header.epoch.is_behind(&segment.freed_at) {
            store.retire_segment(id);
        }
        if segment.state() == State::Absent {
            segment.set_extent(Extent::empty(Stream::Young));
        } else if store.extent(id).is_none() {
            // Dropping the claim resets the extent.
            store.claim(id, State::Free, self.owner);
        }
    }

    fn repair_bucket(&self, id: BucketId, drop_all: bool, scratch: &mut [u8]) -> Result<(), Error> {
        let store = self.store;
        let _guard = self.lock_bucket(id)?;
        let last_cas = store.index.last_cas(id);
        let places = || store.index.entries(id);
        let records = places().filter_map(|place| {
            store.load(place.slot.offset(), scratch).map(|parsed| parsed.record.cas)
        });
        let tokens = records.chain([last_cas.load(SeqCst)]).filter(|&cas| cas < EXHAUSTED_CAS);
        last_cas.store(tokens.max().unwrap_or(0), SeqCst);
        // A hidden entry is dropped, not uncovered: its key may have been written or deleted since.
        if let Some(table) = store.index.table(id) {
            for word in table.live().map(|place| place.word) {
                let bad = settled(|| {
                    let (snapshot, place) = (store.header.epoch.snapshot(), Place::load(word));
                    let bad = place.slot.is_live()
                        && (drop_all
                            || store.entry_fault(table, place, snapshot, scratch)?.is_err());
                    Ok(bad.then_some(place))
                })?;
                if let Some(place) = bad.filter(|place| store.swap(*place, |_| Slot::EMPTY)) {
                    store.journal().inspect(|journal| journal.declare_gap());
                    store.segment(store.segment_of(place.slot.offset())).mark_due();
                    self.counters.count(Counter::Repairs);
                }
            }
        }
        if store.bucket_fault(id).is_some() {
            let before = self.packs_tightly.replace(true);
            let refitted = self.refit(id, true);
            self.packs_tightly.set(before);
            self.counters.add(Counter::Repairs, refitted?.is_ok().into());
        }
        store.index.set_population(id, places().count());
        self.remove_orphans(id)
    }
}
