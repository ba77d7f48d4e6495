//! Appending. A lane stays locked until what was appended is committed, so a sealed segment holds
//! no record that may yet come alive.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use kv_heap::{Guard, Owner, Refusal, host};

use super::{Claim, Draft, Extent, Log, SegmentId, State, Stream, Tier};
use crate::crash::{self, Point};
use crate::format::{LINE_BYTES, Segment, TIER_LANES};

/// Far more than are normally open, so that stopped holders cannot use them all up.
const YOUNG_LANES: usize = 256;
const OTHER_LANES: usize = (TIER_LANES - YOUNG_LANES) / 3;
/// The log is cold memory, so the lines that the next small records will land in are fetched early.
const PREFETCH_AHEAD_BYTES: usize = 512;

/// A part of the log that has lanes of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Destination {
    pub tier: Tier,
    pub stream: Stream,
}

impl Destination {
    #[inline]
    fn lanes(self) -> Range<usize> {
        let (start, len) = match self.stream as usize {
            0 => (0, YOUNG_LANES),
            nth => (YOUNG_LANES + (nth - 1) * OTHER_LANES, OTHER_LANES),
        };
        let start = start + self.tier as usize * TIER_LANES;
        start..start + len
    }
}

/// Which of the young lanes a writer tries first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LaneChoice {
    ByCpu,
    /// Always the same, so that only one segment is partly filled.
    First,
}

/// Whether the lane is one that cleaners use only while the first of its stream is busy.
pub(crate) fn is_overflow_lane(number: usize) -> bool {
    (number % TIER_LANES)
        .checked_sub(YOUNG_LANES)
        .is_some_and(|number| !number.is_multiple_of(OTHER_LANES))
}

/// A locked lane.
pub(crate) struct Appender<'a> {
    log: &'a Log,
    number: usize,
    open: Option<SegmentId>,
    extent: Extent,
    guard: Guard<'a>,
}

impl Log {
    /// Each CPU gets a lane, unless their open segments would be too much of the heap.
    pub fn spread_writers(&self, cpus: usize) {
        let lanes = cpus.min(self.held_segments(Tier::Fast) / 32).clamp(1, YOUNG_LANES / 2);
        self.header.primary_lanes.store(lanes as u64, Relaxed);
    }

    /// Locks one of the destination's lanes. It waits only if all of them are held.
    #[inline(always)]
    pub fn lock_lane(
        &self,
        to: Destination,
        choice: LaneChoice,
        owner: Owner,
        timeout: Duration,
    ) -> Result<Appender<'_>, Refusal> {
        let first = to.lanes().start + self.first_choice(to.stream, choice);
        let (number, guard) = match self.lanes[first].lock.try_lock(owner) {
            Some(guard) => (first, guard),
            None => self.lock_other_lane(first, to, owner, timeout)?,
        };
        Ok(self.appender(number, to.stream, guard))
    }

    #[inline(always)]
    fn first_choice(&self, stream: Stream, choice: LaneChoice) -> usize {
        if stream != Stream::Young || choice == LaneChoice::First {
            return 0;
        }
        let primary = (self.header.primary_lanes.load(Relaxed) as u32).clamp(1, YOUNG_LANES as u32);
        let cpu = host::current_cpu() as u32;
        (if cpu < primary { cpu } else { cpu % primary }) as usize
    }

    #[cold]
    fn lock_other_lane(
        &self,
        first: usize,
        to: Destination,
        owner: Owner,
        timeout: Duration,
    ) -> Result<(usize, Guard<'_>), Refusal> {
        let all = to.lanes();
        for (skipped, number) in (first..all.end).chain(all.start..first).enumerate() {
            // One busy lane is normal. Past that, deaths would open lane after lane.
            let guard = match skipped {
                0 | 1 => self.lanes[number].lock.try_lock(owner),
                _ => self.lanes[number].lock.try_inherit(owner, &*self.liveness),
            };
            if let Some(guard) = guard {
                self.recount_if_inherited(number, &guard);
                return Ok((number, guard));
            }
        }
        let guard = self.lanes[first].lock.lock(owner, &*self.liveness, timeout)?;
        self.recount_if_inherited(first, &guard);
        Ok((first, guard))
    }

    /// Locks one particular lane, if it is free or its holder is dead. It is not for appending.
    pub fn try_lane(&self, number: usize, owner: Owner) -> Option<Appender<'_>> {
        let guard = self.lanes[number].lock.try_inherit(owner, &*self.liveness)?;
        self.recount_if_inherited(number, &guard);
        Some(self.appender(number, Stream::Young, guard))
    }

    /// The last record of a dead holder may never have been committed.
    fn recount_if_inherited(&self, number: usize, guard: &Guard<'_>) {
        if guard.inherited()
            && let Some(id) = self.segment_in_lane(number)
        {
            self.segment(id).mark_due();
        }
    }

    /// Each locked lane's number and holder.
    pub fn lane_holders(&self) -> impl Iterator<Item = (usize, Owner)> {
        self.lanes
            .iter()
            .enumerate()
            .filter_map(|(number, lane)| Some((number, lane.lock.holder()?)))
    }

    /// The segment that the lane appends to.
    #[inline(always)]
    pub fn segment_in_lane(&self, number: usize) -> Option<SegmentId> {
        let id = self.segment_id(self.lanes[number].segment.load(Relaxed) as usize)?;
        // As in `Segment::state`, but with no decoding.
        (self.segment(id).state.load(Acquire) == State::Open(number).encode()).then_some(id)
    }

    #[inline(always)]
    fn appender<'a>(&'a self, number: usize, stream: Stream, guard: Guard<'a>) -> Appender<'a> {
        crash::at(Point::LaneLocked);
        let mut lane =
            Appender { log: self, number, open: None, extent: Extent::empty(stream), guard };
        if let Some(id) = self.segment_in_lane(number)
            && let Some(extent) = self.extent(id)
        {
            (lane.open, lane.extent.fill) = (Some(id), extent.fill);
        }
        lane
    }
}

impl<'a> Appender<'a> {
    /// Whether its last holder died.
    #[inline(always)]
    pub fn is_inherited(&self) -> bool {
        self.guard.inherited()
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.open.map_or(0, |_| self.log.geometry.capacity() - self.extent.fill)
    }

    /// Whether a writer may take this much. Cleaners share all but the young lanes, and one that has
    /// taken the last free segment needs what is left of it.
    #[inline(always)]
    pub fn serves_writer(&self, bytes: usize) -> bool {
        self.room() >= bytes
            && (self.extent.stream == Stream::Young
                || self.log.free_segments(self.destination().tier) > 0)
    }

    #[inline]
    pub fn destination(&self) -> Destination {
        let tier = if self.number < TIER_LANES { Tier::Fast } else { Tier::Slow };
        Destination { tier, stream: self.extent.stream }
    }

    pub fn appends_to(&self, id: SegmentId) -> bool {
        self.open == Some(id)
    }

    /// The descriptor of the segment that it appends to.
    #[inline(always)]
    pub fn segment(&self) -> Option<&'a Segment> {
        self.open.map(|id| self.log.segment(id))
    }

    /// Where the next bytes go. Meaningful only if there is room.
    #[inline]
    pub fn offset(&self) -> usize {
        self.open.map_or(0, |id| self.log.start_of(id)) + self.extent.fill
    }

    /// Writes a record at [`Appender::offset`]. It counts once the lane has advanced past it.
    #[inline(always)]
    pub fn write(&self, draft: &Draft<'_>) {
        debug_assert!(self.room() >= draft.size());
        self.log.write_record(self.offset(), draft);
    }

    /// The same for a verified copy of a record.
    #[inline]
    pub fn write_copy(&self, record: &[u8]) {
        debug_assert!(self.room() >= record.len());
        self.log.heap.write(self.offset(), record);
    }

    /// Declares that `bytes` more are complete, and in which second they expire, if not zero.
    #[inline(always)]
    pub fn advance(&mut self, bytes: usize, expires: u32) {
        debug_assert!(self.room() >= bytes);
        let Some(segment) = self.segment() else { return };
        if expires != 0 && expires < segment.due.load(Relaxed) {
            segment.due.store(expires, Relaxed);
            self.log.header.doorbell.ring();
        }
        self.extent.fill += bytes;
        segment.set_extent(self.extent);
        let ahead = self.offset() + PREFETCH_AHEAD_BYTES;
        for line in 0..bytes.min(PREFETCH_AHEAD_BYTES).div_ceil(LINE_BYTES) {
            self.log.heap.prefetch_for_write(ahead - line * LINE_BYTES);
        }
    }

    /// Seals the full segment and goes on in a fresh one, of the given age or else new.
    pub fn open(&mut self, fresh: Claim<'_>, born: Option<u64>) {
        if let Some(full) = self.segment() {
            full.set_state(State::Sealed);
            crash::at(Point::LaneSealed);
        }
        let id = fresh.id;
        fresh.open(self.number, self.extent.stream, born);
        crash::at(Point::SegmentOpened);
        self.log.lanes[self.number].segment.store(id.index() as u64, Relaxed);
        (self.open, self.extent.fill) = (Some(id), 0);
    }

    /// Seals a segment that is open on this lane, whether or not the lane knows of it.
    pub fn seal_early(self, id: SegmentId) -> bool {
        let segment = self.log.segment(id);
        if segment.state() != State::Open(self.number) {
            return false;
        }
        if let Some(extent) = self.log.extent(id) {
            segment.set_extent(Extent { early: true, ..extent });
        }
        segment.set_state(State::Sealed);
        true
    }
}
