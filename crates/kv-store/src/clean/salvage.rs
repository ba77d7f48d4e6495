//! Emptying a damaged segment. It cannot be read in order, so the index is searched instead.

use super::calendar::Calendar;
use super::pass::{Blocked, Pass, Seated};
use super::policy::Plan;
use crate::index::{BucketId, Place, Slot};
use crate::log::{SegmentId, State};
use crate::{Counter, Error, Store, Tier, Writer};

/// How many segments one walk of the index covers. Clients must not allocate, so it is on the stack.
const WINDOW: usize = 2048;

impl Pass<'_, '_> {
    pub fn salvage(&mut self) -> Result<(), Blocked> {
        let (writer, store) = (self.writer, self.writer.store);
        writer.counters.count(Counter::DamageFound);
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
        for place in store.index.entries(bucket).filter(in_victim) {
            let record = store.load(place.slot.offset(), scratch);
            if let Some(parsed) = record.filter(|parsed| parsed.address.bucket == bucket) {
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

impl<'a> Writer<'a> {
    /// Moves what is sound out of a segment, and frees it. False if others were in the way.
    pub(crate) fn salvage(&self, id: SegmentId) -> Result<bool, Error> {
        let Some(seated) = self.take_seat()? else { return Ok(false) };
        if let State::Open(lane) = self.store.segment(id).state() {
            self.try_lane(lane).map(|lane| lane.seal_early(id));
        }
        self.regain_spare(&seated, id);
        Ok(self.salvage_sealed(&seated, id))
    }

    /// The damage may have hit the descriptors of all the free segments in `victim`'s tier.
    #[cold]
    pub(super) fn regain_spare(&self, seated: &Seated<'a>, victim: SegmentId) {
        let (store, tier) = (self.store, self.store.tier_at(self.store.start_of(victim)));
        if store.free_segments(tier) == 0
            && let Some(id) = store.empty_damaged_segment(tier)
        {
            self.salvage_sealed(seated, id);
        }
    }

    fn salvage_sealed(&self, seated: &Seated<'a>, id: SegmentId) -> bool {
        let Some(mut pass) = self.begin_pass(seated, id, Plan::Compact, false) else {
            return false;
        };
        let completed = pass.salvage().is_ok();
        pass.finish(completed);
        completed
    }
}

impl Store {
    /// A hint: one with a damaged extent, to which nothing in the index refers.
    fn empty_damaged_segment(&self, tier: Tier) -> Option<SegmentId> {
        let numbers = self.geometry.segments_of(tier);
        numbers.clone().step_by(WINDOW).find_map(|first| {
            let mut damaged = (first..numbers.end.min(first + WINDOW))
                .filter_map(|number| self.segment_id(number))
                .filter(|&id| {
                    self.segment(id).state() == State::Sealed && self.extent(id).is_none()
                })
                .peekable();
            damaged.peek()?;
            let mut is_used = [false; WINDOW];
            for table in self.index.tables() {
                for offset in table.live().map(|place| place.slot.offset()).chain([table.offset]) {
                    let number = offset >> self.geometry.segment_shift;
                    if let Some(is_used) = is_used.get_mut(number.wrapping_sub(first)) {
                        *is_used = true;
                    }
                }
            }
            damaged.find(|id| !is_used[id.index() - first])
        })
    }
}
