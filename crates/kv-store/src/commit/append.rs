//! Putting bytes into the log and taking segments out of it, in an order that a power cut allows.

use std::ops::Range;

use super::{Committer, Failure};
use crate::crash::{self, Point};
use crate::log::{Appender, Claim, Destination, Draft, SegmentId, Stream, Tier};
use crate::{Counter, Error, Store};

impl<'a> Committer<'a> {
    #[inline(always)]
    pub fn lock_lane(&self, to: Destination) -> Result<Appender<'a>, Error> {
        match self.store.log.lock_lane(to, self.lane_choice(), self.owner, self.time_to_wait()) {
            Ok(lane) => Ok(self.counting_repair(lane)),
            Err(refusal) => Err(self.refused(refusal)),
        }
    }

    /// Locks one particular lane, if it is free or its holder is dead.
    pub fn try_lane(&self, number: usize) -> Option<Appender<'a>> {
        self.store.log.try_lane(number, self.owner).map(|lane| self.counting_repair(lane))
    }

    #[inline(always)]
    fn counting_repair(&self, lane: Appender<'a>) -> Appender<'a> {
        if lane.is_inherited() {
            self.counters.count(Counter::Repairs);
        }
        lane
    }

    /// Locks a lane that has room for `bytes`. A `last_resort` is for when cleaning has failed.
    #[inline(always)]
    pub(super) fn lane_with_room(
        &self,
        to: Destination,
        bytes: usize,
        last_resort: bool,
    ) -> Result<Appender<'a>, Failure> {
        let lane = self.lock_lane(to)?;
        if lane.serves_writer(bytes) { Ok(lane) } else { self.extend(lane, bytes, last_resort) }
    }

    #[cold]
    fn extend(
        &self,
        mut lane: Appender<'a>,
        bytes: usize,
        last_resort: bool,
    ) -> Result<Appender<'a>, Failure> {
        let (log, Destination { tier, stream }) = (&self.store.log, lane.destination());
        // What filled one heap must fit in the next, though it packs a little differently.
        let leave =
            if last_resort && self.packs_tightly.get() { 1 } else { log.reserved_segments(tier) };
        if let Some(fresh) = log.claim_free(tier, self.owner, leave) {
            self.open_segment(&mut lane, fresh, None);
            self.store.doorbell().ring();
            return Ok(lane);
        }
        drop(lane);
        if last_resort && stream == Stream::Young {
            // Compaction may have won less than a whole segment.
            let leftovers = self.lock_lane(Destination { tier, stream: Stream::Main })?;
            if leftovers.serves_writer(bytes) {
                return Ok(leftovers);
            }
        }
        Err(Failure::NoRoom(tier))
    }

    /// See [`Appender::open`].
    pub fn open_segment(&self, lane: &mut Appender<'_>, fresh: Claim<'_>, born: Option<u64>) {
        let (log, id) = (&self.store.log, fresh.id);
        lane.open(fresh, born);
        self.store.write_back(log.dead_count(id));
        self.store.persist(log.segment(id));
    }

    /// Writes a record, for which there must be room, and returns its offset.
    #[inline(always)]
    pub(super) fn append(&self, lane: &mut Appender<'_>, draft: &Draft<'_>) -> usize {
        lane.write(draft);
        // A flush may have overtaken this write before the segment was opened.
        let is_flushed = draft.attributes.cas < self.store.flush_state().floor();
        self.advance(lane, draft.size(), if is_flushed { 1 } else { draft.attributes.expires })
    }

    /// Moves the fill mark past what has been written at it, and returns where that begins.
    #[inline(always)]
    pub(super) fn advance(&self, lane: &mut Appender<'_>, bytes: usize, expires: u32) -> usize {
        let offset = lane.offset();
        self.store.persist_range(offset..offset + bytes);
        lane.advance(bytes, expires);
        if let Some(segment) = lane.segment() {
            self.store.persist(segment);
        }
        crash::at(Point::FillAdvanced);
        offset
    }

    /// Frees a segment that nothing refers to any more.
    pub fn free_segment(&self, victim: Claim<'_>) {
        crash::at(Point::SegmentEmptied);
        self.store.persist_changes_under_way();
        self.store.retire_segment(victim.id);
        crash::at(Point::SegmentRetired);
        victim.free();
    }

    /// Takes a free segment out of use, if there is one to spare, and returns its place in the file.
    pub fn give_up_segment(&self) -> Option<Range<usize>> {
        let log = &self.store.log;
        let claim = log.claim_free(Tier::Fast, self.owner, log.reserved_segments(Tier::Fast))?;
        let id = claim.id;
        claim.give_up();
        self.store.persist(log.segment(id));
        Some(log.range_of(id))
    }
}

impl Store {
    /// Makes readers that were in the segment start again.
    pub(crate) fn retire_segment(&self, id: SegmentId) {
        // After a power cut, no stamp may be ahead of the epoch.
        self.log.retire(id, |epoch| self.persist(epoch));
    }
}
