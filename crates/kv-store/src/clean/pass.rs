//! One cleaner's pass over one segment, and the room that it moves survivors to.

use std::sync::atomic::Ordering::Relaxed;

use super::balance::Lesson;
use super::calendar::Calendar;
use super::events::{Event, EventCounts};
use super::policy::Plan;
use crate::commit::{Cleaner, Obstacle};
use crate::crash::{self, Point};
use crate::index::{GhostAges, Queue};
use crate::log::{Appender, Claim, Destination, Extent, SegmentId, State, Stream};
use crate::{Counter, Error, Tier, Writer};

/// Why a pass ended early. What it had done by then stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Blocked {
    /// There is no free segment for the survivors.
    NoSpare,
    /// Somebody else is using one of its tables, or all the lanes for its survivors.
    Held,
    Failed(Error),
}

impl From<Error> for Blocked {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Obstacle> for Blocked {
    fn from(obstacle: Obstacle) -> Self {
        if obstacle == Obstacle::Retired { Self::Failed(Error::Retired) } else { Self::Held }
    }
}

pub(super) struct Pass<'w, 'p> {
    pub writer: &'w Writer<'p>,
    pub cleaner: &'w Cleaner<'p>,
    pub victim: Claim<'p>,
    /// `None` if it is damaged.
    pub extent: Option<Extent>,
    pub plan: Plan,
    /// The victim's.
    pub tier: Tier,
    /// Whether what the plan does not keep goes to the slow tier.
    pub demotes: bool,
    pub ghost_ages: GhostAges<'p>,
    pub evicted: u64,
    pub events: EventCounts,
    /// How much heat an item pays for entering the main queue.
    pub promotion_cost: u64,
    /// What stays in the victim.
    pub staying: Calendar,
    pub moved_bytes: usize,
    /// By earlier steps, which have counted them.
    pub moved_earlier_bytes: usize,
    /// Dead in the victim, but charged only at the end: writers are busy with the same cache lines.
    pub moved_out_bytes: usize,
    /// The flush era at the start.
    pub era: u32,
    /// By tier.
    pub lanes: [Option<Appender<'p>>; 2],
}

impl<'a> Writer<'a> {
    /// `None` if another cleaner has claimed the segment.
    pub(super) fn begin_pass<'w>(
        &'w self,
        cleaner: &'w Cleaner<'a>,
        id: SegmentId,
        plan: Plan,
        demotes: bool,
    ) -> Option<Pass<'w, 'a>> {
        let store = self.store();
        let victim = store.log.claim(id, State::Sealed, self.commit.owner())?;
        crash::at(Point::VictimClaimed);
        let era = cleaner.lasting_flush().era();
        Some(Pass {
            writer: self,
            cleaner,
            victim,
            extent: store.log.extent(id),
            plan,
            ghost_ages: store.index.ghosts().ages(),
            staying: Calendar::new(store.now()),
            evicted: 0,
            events: EventCounts::default(),
            promotion_cost: store.promotion_cost(),
            moved_bytes: 0,
            moved_earlier_bytes: 0,
            moved_out_bytes: 0,
            tier: store.log.tier_at(store.log.start_of(id)),
            demotes,
            era,
            lanes: [None, None],
        })
    }
}

impl<'p> Pass<'_, 'p> {
    pub fn run(&mut self) -> Result<(), Blocked> {
        let Some(extent) = self.extent else { return self.salvage() };
        self.ensure_room(extent)?;
        match extent.stream {
            Stream::Index => self.move_tables(0, usize::MAX).map(drop),
            _ if self.evacuate(extent)? => Ok(()),
            _ => self.salvage(),
        }
    }

    pub fn ensure_room(&mut self, extent: Extent) -> Result<(), Blocked> {
        if matches!(self.plan, Plan::Compact | Plan::Gather | Plan::Evict) {
            let stream = if extent.stream == Stream::Index {
                extent.stream
            } else {
                self.survivors_stream()
            };
            self.check_room(Destination { tier: self.tier, stream }, extent)?;
        }
        if self.demotes {
            let stream =
                if extent.stream == Stream::Main { Stream::Main } else { Stream::Probation };
            self.check_room(Destination { tier: Tier::Slow, stream }, extent)?;
        }
        Ok(())
    }

    /// Frees the victim, or else records what is left in it. Returns how many bytes were moved.
    pub fn finish(mut self, completed: bool) -> usize {
        self.lanes = [None, None];
        self.events.count_if(Event::Scan, self.plan == Plan::Scan);
        self.settle_accounts();
        let Self { writer, victim, staying, moved_bytes, .. } = self;
        let (store, id) = (writer.store(), victim.id);
        if completed && let Some(extent) = self.extent {
            let segment = store.log.segment(id);
            store.log.raise_dead(id, extent.fill.saturating_sub(staying.bytes()));
            segment.due.store(staying.next_due(), Relaxed);
            segment.era.store(self.era, Relaxed);
            segment.counted_at.store(store.header.outages.load(Relaxed) as u32, Relaxed);
        }
        if completed && staying.bytes() == 0 {
            match writer.commit.free_segment(victim) {
                true => writer.counters().count(Counter::SegmentsCleaned),
                false => store.rest(id),
            }
        }
        moved_bytes
    }

    /// Publishes what has been moved along the way.
    pub fn count_moves(&mut self) {
        let log = &self.writer.store().log;
        log.add_dead(log.start_of(self.victim.id), std::mem::take(&mut self.moved_out_bytes));
        self.writer.counters().add(Counter::BytesMoved, self.moved_bytes as i64);
        self.writer.store().cleaning_totals.add(std::mem::take(&mut self.events));
    }

    /// The same, and learns from what has been evicted.
    pub fn settle_accounts(&mut self) {
        let store = self.writer.store();
        self.count_moves();
        if matches!(self.plan, Plan::Evict | Plan::Purge) && !self.demotes {
            let items = (store.total(Counter::Items) as i64).max(0) as u64;
            store.index.ghosts().set_window(items - items / 10);
            let kept_most =
                self.moved_earlier_bytes + self.moved_bytes > store.geometry.capacity() / 2;
            let evicted = std::mem::take(&mut self.evicted);
            store.learn(&Lesson { queue: self.queue(), evicted, kept_most }, items);
        }
    }

    /// The one that the victim is in.
    pub fn queue(&self) -> Queue {
        let is_main = self.extent.is_some_and(|extent| extent.stream == Stream::Main);
        if is_main { Queue::Main } else { Queue::Small }
    }

    /// Where this victim's surviving records go.
    pub fn survivors_stream(&self) -> Stream {
        let is_compacting = self.plan == Plan::Compact;
        match self.extent.map(|extent| extent.stream) {
            Some(Stream::Young) if is_compacting => Stream::Probation,
            // Without eviction, the streams are generations: surviving twice shows a record to be cold.
            Some(Stream::Probation) if is_compacting && self.writer.store().evicts() => {
                Stream::Probation
            }
            _ => Stream::Main,
        }
    }

    /// Refuses to start what cannot be finished, since that would only use up the last room. It takes
    /// no segment in advance, which a stopped cleaner would keep.
    fn check_room(&mut self, to: Destination, extent: Extent) -> Result<(), Blocked> {
        let log = &self.writer.store().log;
        let live = log.live_bytes(self.victim.id, extent);
        if live == 0 {
            return Ok(());
        }
        let room = self.lanes[to.tier as usize].insert(self.writer.commit.lock_lane(to)?).room();
        if room < live && log.free_segments(to.tier) <= self.segments_to_leave(to.tier) {
            return Err(Blocked::NoSpare);
        }
        Ok(())
    }

    /// A tier's reserve is for its own cleaning.
    fn segments_to_leave(&self, tier: Tier) -> usize {
        if tier == self.tier { 0 } else { self.writer.store().log.reserved_segments(tier) }
    }

    /// A locked lane with room for `bytes`.
    #[inline]
    pub fn room_for(
        &mut self,
        to: Destination,
        bytes: usize,
    ) -> Result<&mut Appender<'p>, Blocked> {
        let serves = |lane: &Appender<'_>| lane.destination() == to && lane.room() >= bytes;
        if !self.lanes[to.tier as usize].as_ref().is_some_and(serves) {
            self.renew_lane(to, bytes)?;
        }
        self.lanes[to.tier as usize].as_mut().ok_or(Blocked::NoSpare)
    }

    #[cold]
    fn renew_lane(&mut self, to: Destination, bytes: usize) -> Result<(), Blocked> {
        let (commit, store, tier) = (&self.writer.commit, self.writer.store(), to.tier);
        let held = self.lanes[tier as usize].take().filter(|lane| lane.destination() == to);
        let mut lane = held.map_or_else(|| commit.lock_lane(to), Ok)?;
        if lane.room() < bytes {
            let spare = store.log.claim_free(tier, commit.owner(), self.segments_to_leave(tier));
            let spare = spare.ok_or(Blocked::NoSpare)?;
            // Compaction must not send young records to the back of their queue.
            let keeps_age = to.stream == Stream::Probation && tier == self.tier && store.evicts();
            let born = keeps_age.then(|| store.log.segment(self.victim.id).born.load(Relaxed));
            commit.open_segment(&mut lane, spare, born);
        }
        self.lanes[tier as usize] = Some(lane);
        Ok(())
    }
}
