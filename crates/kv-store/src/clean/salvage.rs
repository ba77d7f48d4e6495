//! Emptying a damaged segment. It cannot be read in order, so the index is searched instead.

use kv_heap::Snapshot;

use super::calendar::Calendar;
use super::pass::{Blocked, Pass};
use super::policy::Plan;
use crate::commit::{Cleaner, Obstacle};
use crate::error::Raced;
use crate::index::{BucketId, Place};
use crate::log::{SegmentId, State};
use crate::lookup::settled;
use crate::{Counter, Error, Store, Tier, Writer};

/// How many segments one walk of the index covers. Clients must not allocate, so it is on the stack.
const WINDOW: usize = 2048;

impl Pass<'_, '_> {
    pub fn salvage(&mut self) -> Result<(), Blocked> {
        let (writer, store) = (self.writer, self.writer.store());
        writer.counters().count(Counter::DamageFound);
        if self.plan == Plan::Scan {
            self.plan = Plan::Compact;
        }
        self.staying = Calendar::new(store.now());
        let mut scratch = writer.retries.batch.try_borrow_mut().map_err(|_| Error::Damaged)?;
        for bucket in store.bucket_ids() {
            self.salvage_bucket(bucket, &mut scratch)?;
        }
        self.move_tables(0, usize::MAX).map(drop)
    }

    fn salvage_bucket(&mut self, bucket: BucketId, scratch: &mut [u8]) -> Result<(), Blocked> {
        let store = self.writer.store();
        let hazard = self.cleaner.enter(bucket);
        let mut tried = None;
        // Each turn takes one entry out of the victim, unless somebody interferes.
        for _ in 0..store.geometry.segment_bytes() {
            let Some((place, snapshot)) = settled(|| store.entry_in(bucket, self.victim.id))?
            else {
                return Ok(());
            };
            let offset = place.slot.offset();
            // Whatever the last turn could not move is lost.
            if tried.replace(offset) == Some(offset) {
                match hazard.drop_lost(place, snapshot) {
                    Ok(()) | Err(Obstacle::Raced) => continue,
                    Err(obstacle) => return Err(obstacle.into()),
                }
            }
            if let Some(parsed) =
                store.load(offset, scratch).filter(|parsed| parsed.address.bucket == bucket)
            {
                match self.visit(&hazard, &parsed) {
                    Err(Blocked::NoSpare) if store.evicts() => {}
                    other => other?,
                }
            }
        }
        Err(Blocked::Held)
    }
}

impl<'a> Writer<'a> {
    /// Moves what is sound out of a segment, and frees it. False if others were in the way.
    pub(crate) fn salvage(&self, id: SegmentId) -> Result<bool, Error> {
        let Some(cleaner) = self.commit.become_cleaner()? else { return Ok(false) };
        if let State::Open(lane) = self.store().log.segment(id).state()
            && let Some(lane) = self.commit.try_lane(lane)
        {
            lane.seal_early(id);
        }
        self.regain_spare(&cleaner, id);
        Ok(self.salvage_sealed(&cleaner, id))
    }

    /// The damage may have hit the descriptors of all the free segments in `victim`'s tier.
    #[cold]
    pub(super) fn regain_spare(&self, cleaner: &Cleaner<'a>, victim: SegmentId) {
        let (store, tier) =
            (self.store(), self.store().log.tier_at(self.store().log.start_of(victim)));
        if store.log.free_segments(tier) == 0
            && let Some(id) = store.empty_damaged_segment(tier)
        {
            self.salvage_sealed(cleaner, id);
        }
    }

    fn salvage_sealed(&self, cleaner: &Cleaner<'a>, id: SegmentId) -> bool {
        let Some(mut pass) = self.begin_pass(cleaner, id, Plan::Compact, false) else {
            return false;
        };
        let completed = pass.salvage().is_ok();
        pass.finish(completed);
        completed
    }
}

impl Store {
    /// The bucket's first entry that refers to the segment.
    fn entry_in(
        &self,
        bucket: BucketId,
        id: SegmentId,
    ) -> Result<Option<(Place<'_>, Snapshot)>, Raced> {
        let snapshot = self.log.snapshot();
        let Some(table) = self.index.table(bucket) else { return Ok(None) };
        let place = table.live().find(|place| self.log.segment_of(place.slot.offset()) == id);
        if !self.log.has_future_stamp(self.log.segment_of(table.offset)) {
            self.log.confirm(snapshot, table.offset)?;
        }
        Ok(place.map(|place| (place, snapshot)))
    }

    /// A hint: one with a damaged extent, to which nothing in the index refers.
    fn empty_damaged_segment(&self, tier: Tier) -> Option<SegmentId> {
        let numbers = self.geometry.segments_of(tier);
        numbers.clone().step_by(WINDOW).find_map(|first| {
            let mut damaged = (first..numbers.end.min(first + WINDOW))
                .filter_map(|number| self.log.segment_id(number))
                .filter(|&id| {
                    self.log.segment(id).state() == State::Sealed && self.log.extent(id).is_none()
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
