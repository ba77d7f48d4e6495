//! Emptying a damaged segment. It cannot be read in order, so the index is searched instead.

use super::calendar::Calendar;
use super::pass::{Blocked, Pass};
use super::survey::Plan;
use crate::index::{BucketId, Place, Slot};
use crate::log::{SegmentId, State};
use crate::{Counter, Error, Writer};

impl Pass<'_, '_> {
    pub fn salvage(&mut self) -> Result<(), Blocked> {
        let (writer, store) = (self.writer, self.writer.store);
        writer.tally.count(Counter::DamageFound);
        if self.plan == Plan::Scan {
            self.plan = Plan::Compact;
        }
        self.staying = Calendar::new(store.now());
        let mut scratch = writer.batch.try_borrow_mut().map_err(|_| Error::Damaged)?;
        for bucket in store.bucket_ids() {
            self.salvage_bucket(bucket, &mut scratch)?;
        }
        self.move_tables()
    }

    fn salvage_bucket(&mut self, bucket: BucketId, scratch: &mut [u8]) -> Result<(), Blocked> {
        let (writer, store) = (self.writer, self.writer.store);
        let _hazard = store.announce(self.seat, bucket);
        let victim = self.victim.id;
        let in_victim = |place: &Place<'_>| store.segment_of(place.slot.offset()) == victim;
        for place in
            store.table(bucket).into_iter().flat_map(|table| table.live()).filter(in_victim)
        {
            let record = store.load(place.slot.offset(), scratch);
            if let Some(parsed) = record.filter(|parsed| parsed.probe.bucket == bucket) {
                match self.visit(&parsed) {
                    Err(Blocked::NoSpare) if store.evicts() => {}
                    other => other?,
                }
            }
            // Whatever has not been moved by now is lost.
            if store.swap(place, |_| Slot::EMPTY) {
                store.journal().inspect(|journal| journal.declare_gap());
                writer.count_removal(bucket, place.slot, 0);
            }
        }
        Ok(())
    }
}

impl Writer<'_> {
    /// Moves what is sound out of a segment, and frees it. False if others were in the way.
    pub(crate) fn salvage(&self, id: SegmentId) -> Result<bool, Error> {
        let Some(seated) = self.take_seat()? else { return Ok(false) };
        if let State::Open(lane) = self.store.segment(id).state() {
            self.try_lane(lane).map(|lane| lane.seal_early(id));
        }
        let Some(mut pass) = self.begin_pass(&seated, id, Plan::Compact, false) else {
            return Ok(false);
        };
        let completed = pass.salvage().is_ok();
        pass.finish(completed);
        Ok(completed)
    }
}
