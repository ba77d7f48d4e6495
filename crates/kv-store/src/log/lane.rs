//! Lanes: the right to append to one open segment.
//!
//! A lane stays locked until what was appended is committed, so a sealed segment holds no record
//! that may yet come alive. A lane is never taken from a living holder, who may still be copying
//! into its segment. Others pass it over.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use kv_heap::{Guard, Intent, Owner, host};

use super::{Appender, Log, SegmentId, State, Stream, Tier};
use crate::format::{Lane, Segment, TIER_LANES};

/// Far more than are normally open, so that stopped holders cannot use them all up.
const YOUNG_LANES: usize = 256;
const OTHER_LANES: usize = (TIER_LANES - YOUNG_LANES) / 3;

/// A part of the log that has lanes of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Destination {
    pub tier: Tier,
    pub stream: Stream,
}

impl Destination {
    /// For a change that appends nothing, but needs a lane in which to announce itself.
    pub const ANY: Self = Self { tier: Tier::Fast, stream: Stream::Young };

    #[inline]
    fn lanes(self) -> Range<usize> {
        let (start, len) = match self.stream as usize {
            0 => (0, YOUNG_LANES),
            nth => (YOUNG_LANES + (nth - 1) * OTHER_LANES, OTHER_LANES),
        };
        let start = start + self.tier as usize * TIER_LANES;
        start..start + len
    }

    /// The one that has this lane.
    #[inline]
    pub fn of_lane(number: usize) -> Self {
        let stream = match (number % TIER_LANES).checked_sub(YOUNG_LANES) {
            None => Stream::Young,
            Some(past) => [Stream::Probation, Stream::Main, Stream::Index][past / OTHER_LANES],
        };
        Self { tier: if number < TIER_LANES { Tier::Fast } else { Tier::Slow }, stream }
    }
}

impl Log {
    /// Each CPU gets a lane, unless their open segments would be too much of the heap.
    pub fn spread_writers(&self, cpus: usize) {
        let lanes = cpus.min(self.held_segments(Tier::Fast) / 32).clamp(1, YOUNG_LANES / 2);
        self.header.primary_lanes.store(lanes as u64, Relaxed);
    }

    fn primary_lanes(&self) -> usize {
        (self.header.primary_lanes.load(Relaxed) as usize).clamp(1, YOUNG_LANES)
    }

    /// Locks one of the destination's lanes. `None` if all of them are held. A thread stays with the
    /// young lane that its `hint` names, until it finds that held.
    #[inline(always)]
    pub fn lock_lane(
        &self,
        to: Destination,
        hint: &AtomicU64,
        owner: Owner,
    ) -> Option<Appender<'_>> {
        if to.stream != Stream::Young {
            return self.lock_first_free(to, owner);
        }
        self.lock_hinted_lane(to, hint, owner).or_else(|| {
            let (number, guard) = self.lock_other_young(to.lanes().start, hint, owner)?;
            Some(Appender::new(self, number, to.stream, guard))
        })
    }

    /// The destination must be for young records.
    #[inline(always)]
    pub fn lock_hinted_lane(
        &self,
        to: Destination,
        hint: &AtomicU64,
        owner: Owner,
    ) -> Option<Appender<'_>> {
        debug_assert_eq!(to.stream, Stream::Young);
        let number = to.lanes().start + hint.load(Relaxed) as usize % YOUNG_LANES;
        let lane = &self.lanes[number];
        Some(Appender::of(self, (number, lane), Stream::Young, lane.lock.try_lock(owner)?))
    }

    /// The young lane for this CPU, counted from its tier's first.
    fn home_lane(&self) -> usize {
        host::current_cpu() % self.primary_lanes()
    }

    /// It does not ask whether the holders live, since many may be stopped, and each costs system calls.
    #[cold]
    fn lock_other_young(
        &self,
        start: usize,
        hint: &AtomicU64,
        owner: Owner,
    ) -> Option<(usize, Guard<'_>)> {
        // In these steps, writers on different CPUs do not meet.
        let ours = (self.home_lane()..YOUNG_LANES).step_by(self.primary_lanes());
        for nth in ours.chain(0..YOUNG_LANES) {
            let lock = &self.lanes[start + nth].lock;
            if lock.seems_free()
                && let Some(guard) = lock.try_lock(owner)
            {
                hint.store(nth as u64, Relaxed);
                return Some((start + nth, guard));
            }
        }
        None
    }

    /// Moves a thread back from a young lane that is no longer needed. Returns whether it did.
    pub fn leave_surplus_lane(&self, number: usize, hint: &AtomicU64) -> bool {
        let to = Destination::of_lane(number);
        let earlier = self.free_lane_before(number).filter(|_| to.stream == Stream::Young);
        earlier.inspect(|lane| hint.store((lane - to.lanes().start) as u64, Relaxed)).is_some()
    }

    /// Asking whether a holder lives takes the kernel longer the more clients there are. So we ask
    /// only about the first, and leave the others to a sweep.
    #[inline(never)]
    fn lock_first_free(&self, to: Destination, owner: Owner) -> Option<Appender<'_>> {
        let worth_trying =
            |&number: &usize| number == to.lanes().start || !self.is_lane_held(number);
        to.lanes().filter(worth_trying).find_map(|number| self.try_lane(number, owner))
    }

    /// Locks one particular lane, if it is free or its holder is dead.
    pub fn try_lane(&self, number: usize, owner: Owner) -> Option<Appender<'_>> {
        let guard = self.lanes[number].lock.try_inherit(owner, &*self.liveness)?;
        // It may be left from a holder that died, even if a 0.1 client has had the lane since.
        self.lanes[number].intent.withdraw();
        // The last record of a dead holder may never have been committed.
        if guard.inherited()
            && let Some(id) = self.segment_in_lane(number)
        {
            self.segment(id).mark_due();
        }
        Some(Appender::new(self, number, Destination::of_lane(number).stream, guard))
    }

    /// Each locked lane's number and holder.
    pub fn lane_holders(&self) -> impl Iterator<Item = (usize, Owner)> {
        self.lanes
            .iter()
            .enumerate()
            .filter_map(|(number, lane)| Some((number, lane.lock.holder()?)))
    }

    pub fn is_lane_held(&self, number: usize) -> bool {
        !self.lanes[number].lock.seems_free()
    }

    /// Each locked lane's holder, and where that announces its changes.
    pub fn intents(&self) -> impl Iterator<Item = (Owner, &Intent)> {
        self.lane_holders().map(|(number, holder)| (holder, &self.lanes[number].intent))
    }

    /// Whether the lane is used only while others are held, and one of those is free again.
    pub fn is_lane_surplus(&self, number: usize) -> bool {
        self.free_lane_before(number).is_some()
    }

    /// The first free lane of those that a caller tries before this one.
    fn free_lane_before(&self, number: usize) -> Option<usize> {
        let to = Destination::of_lane(number);
        let stride = if to.stream == Stream::Young { self.primary_lanes() } else { 1 };
        let first = to.lanes().start + (number - to.lanes().start) % stride;
        (first..number).step_by(stride).find(|&earlier| !self.is_lane_held(earlier))
    }

    /// The segment that the lane appends to.
    pub fn segment_in_lane(&self, number: usize) -> Option<SegmentId> {
        self.open_in_lane(number, &self.lanes[number]).map(|(id, _)| id)
    }

    #[inline(always)]
    pub(super) fn open_in_lane(&self, number: usize, lane: &Lane) -> Option<(SegmentId, &Segment)> {
        let hint = lane.segment.load(Relaxed) as usize;
        if hint < self.geometry.first_segment {
            return None;
        }
        let segment = self.segments.get(hint)?;
        // As in `Segment::state`, but with no decoding.
        let is_ours = segment.state.load(Acquire) == State::Open(number).encode();
        is_ours.then_some((SegmentId(hint as u32), segment))
    }
}
