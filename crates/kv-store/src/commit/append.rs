//! Putting bytes into the log and taking segments out of it, in an order that a power cut allows.

use std::ops::Range;

use kv_heap::rarely;

use super::{Committer, Obstacle};
use crate::crash::{self, Point};
use crate::log::{Appender, Claim, Destination, Draft, SegmentId, Stream, Tier};
use crate::{Counter, Error, Store};

/// How many lanes' holders a writer asks about before it opens one more lane.
const LIKELY_DEAD: usize = 8;

/// Whether a new record may go where compaction has won less than a whole segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leftovers {
    None,
    /// What has come out of the cleaners' reserve is only for records that replace one as large.
    Spare,
    All,
}

impl<'a> Committer<'a> {
    #[inline(always)]
    pub fn lock_lane(&self, to: Destination) -> Result<Appender<'a>, Obstacle> {
        let (log, hint) = (&self.store.log, self.counters.lane_hint());
        if self.is_usual_case {
            return log.lock_hinted_lane(to, hint, self.owner).ok_or(Obstacle::NoLane(to));
        }
        let lane = log.lock_lane(to, hint, self.owner);
        lane.map(|lane| self.counting_repair(lane)).ok_or(Obstacle::NoLane(to))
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

    /// Looks at up to `most` held lanes, and frees those whose holders are dead. False if none was.
    pub fn recover_lanes(&self, most: usize) -> bool {
        let held = self.store.log.lane_holders().take(most);
        let recovered = held.filter_map(|(number, _)| self.try_lane(number));
        recovered.filter(Appender::is_inherited).count() > 0
    }

    /// Locks a lane that has room for `bytes`.
    #[inline(always)]
    pub(super) fn lane_with_room(
        &self,
        to: Destination,
        bytes: usize,
        leftovers: Leftovers,
        is_exchange: bool,
    ) -> Result<Appender<'a>, Obstacle> {
        let lane = self.lock_lane(to)?;
        if lane.serves_writer(bytes) {
            return Ok(lane);
        }
        rarely();
        if leftovers != Leftovers::None
            && let Some(other) = self.leftover_lane(to, bytes, leftovers, is_exchange)
        {
            return Ok(other);
        }
        Err(Obstacle::NoRoom { lane: lane.number() as u16, bytes: bytes as u32, is_exchange })
    }

    #[inline(always)]
    fn leftover_lane(
        &self,
        to: Destination,
        bytes: usize,
        leftovers: Leftovers,
        is_exchange: bool,
    ) -> Option<Appender<'a>> {
        let may_take =
            is_exchange || leftovers == Leftovers::All || self.has_whole_reserve(to.tier);
        if to.stream != Stream::Young || !may_take {
            return None;
        }
        if let Ok(main) = self.lock_lane(Destination { stream: Stream::Main, ..to })
            && main.serves_writer(bytes)
        {
            return Some(main);
        }
        if is_exchange
            && let Ok(other) = self.lock_lane(Destination { stream: Stream::Probation, ..to })
            && other.serves_writer(bytes)
        {
            return Some(other);
        }
        None
    }

    #[inline(always)]
    fn has_whole_reserve(&self, tier: Tier) -> bool {
        self.store.log.free_segments(tier) >= self.store.log.reserved_segments(tier)
    }

    /// Gives a lane that had no room a fresh segment, or sends us to another lane. False if that
    /// takes a segment, and no more than `leave` are free.
    pub fn extend_lane(&self, number: usize, bytes: usize, leave: usize) -> Result<bool, Error> {
        let log = &self.store.log;
        // With no bookkeeper to sweep, deaths would open lane after lane.
        if log.segment_in_lane(number).is_none() && !self.store.keeper().is_raised() {
            self.recover_lanes(LIKELY_DEAD);
        }
        if log.leave_surplus_lane(number, self.counters.lane_hint()) {
            return Ok(true);
        }
        // Whoever holds it now will extend it, and we will be sent to another.
        if log.is_lane_held(number) {
            return Ok(true);
        }
        let Some(mut lane) = self.try_lane(number) else { return Ok(true) };
        self.store.ensure_writable()?;
        if !lane.serves_writer(bytes) {
            let Some(fresh) = log.claim_free(lane.destination().tier, self.owner, leave) else {
                return Ok(false);
            };
            self.open_segment(&mut lane, fresh, None);
            drop(lane);
            self.store.doorbell().ring();
        }
        Ok(true)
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
        self.advance(lane, draft.size(), if is_flushed { 1 } else { draft.due })
    }

    /// Moves the fill mark past what has been written at it, and returns where that begins.
    #[inline(always)]
    pub(super) fn advance(&self, lane: &mut Appender<'_>, bytes: usize, expires: u32) -> usize {
        let offset = lane.offset();
        if self.is_persistent() {
            self.store.persist_range(offset..offset + bytes);
        }
        lane.advance(bytes, expires);
        if let Some(segment) = lane.segment() {
            self.persist(segment);
        }
        crash::at(Point::FillAdvanced);
        offset
    }

    /// Frees a segment that the index no longer refers to. False if it must wait for an intent.
    pub fn free_segment(&self, victim: Claim<'_>) -> bool {
        crash::at(Point::SegmentEmptied);
        if !self.prepare_reuse(victim.id) {
            return false;
        }
        self.store.retire_segment(victim.id);
        crash::at(Point::SegmentRetired);
        victim.free();
        true
    }

    /// The same for a segment's tail, in which the lane then goes on.
    pub fn reuse_tail(
        &self,
        victim: Claim<'_>,
        tail: Range<usize>,
        lane: &mut Appender<'_>,
    ) -> bool {
        crash::at(Point::TailEmptied);
        if !self.prepare_reuse(victim.id) {
            return false;
        }
        // First, or a check that starts after the stamp could still read the old tail.
        victim.shorten(tail.end, tail.start);
        self.store.persist(self.store.log.segment(victim.id));
        crash::at(Point::SegmentShortened);
        self.store.retire_segment(victim.id);
        lane.go_on_in(victim, tail.start);
        true
    }

    /// Makes sure that neither an intent nor the medium refers to what the index has let go of. False
    /// if an intent does.
    fn prepare_reuse(&self, id: SegmentId) -> bool {
        if self.store.is_pinned(id) {
            return false;
        }
        self.store.persist_changes_under_way();
        true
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
