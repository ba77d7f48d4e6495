//! One cleaner's pass over one segment, and the room that it moves survivors to.

use std::sync::atomic::Ordering::Relaxed;

use super::calendar::Calendar;
use super::policy::Plan;
use crate::commit::Cleaner;
use crate::crash::{self, Point};
use crate::log::{Appender, Claim, Destination, Extent, SegmentId, State, Stream};
use crate::{Counter, Error, Tier, Writer};

/// Why a pass ended early. What it had done by then stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Blocked {
    /// There is no free segment for the survivors.
    NoSpare,
    /// Somebody else is using one of its tables.
    Held,
    Failed(Error),
}

impl From<Error> for Blocked {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub(super) struct Pass<'w, 'p> {
    pub writer: &'w Writer<'p>,
    pub cleaner: &'w Cleaner<'w, 'p>,
    pub victim: Claim<'p>,
    /// `None` if it is damaged.
    pub extent: Option<Extent>,
    pub plan: Plan,
    /// The victim's.
    pub tier: Tier,
    /// Whether what the plan does not keep goes to the slow tier.
    pub demotes: bool,
    pub ghost_clock: u64,
    pub ghosts_made: u64,
    /// What stays in the victim.
    pub staying: Calendar,
    pub moved_bytes: usize,
    /// Dead in the victim, but charged only at the end: writers are busy with the same cache lines.
    pub moved_out_bytes: usize,
    /// The flush era at the start.
    era: u32,
    /// By tier.
    lanes: [Option<Appender<'p>>; 2],
    spares: [Option<Claim<'p>>; 2],
}

impl<'a> Writer<'a> {
    /// `None` if another cleaner has claimed the segment.
    pub(super) fn begin_pass<'w>(
        &'w self,
        cleaner: &'w Cleaner<'w, 'a>,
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
            ghost_clock: store.index.ghosts().clock(),
            ghosts_made: 0,
            staying: Calendar::new(store.now()),
            moved_bytes: 0,
            moved_out_bytes: 0,
            tier: store.log.tier_at(store.log.start_of(id)),
            demotes,
            era,
            lanes: [None, None],
            spares: [None, None],
        })
    }
}

impl<'p> Pass<'_, 'p> {
    pub fn run(&mut self) -> Result<(), Blocked> {
        let Some(extent) = self.extent else { return self.salvage() };
        if matches!(self.plan, Plan::Compact | Plan::Evict) {
            let stream = if extent.stream == Stream::Index {
                extent.stream
            } else {
                self.survivors_stream()
            };
            self.secure_room(Destination { tier: self.tier, stream }, extent)?;
        }
        if self.demotes {
            let stream =
                if extent.stream == Stream::Main { Stream::Main } else { Stream::Probation };
            self.secure_room(Destination { tier: Tier::Slow, stream }, extent)?;
        }
        match extent.stream {
            Stream::Index => self.move_tables(),
            _ if self.evacuate(extent)? => Ok(()),
            _ => self.salvage(),
        }
    }

    /// Frees the victim, or else records what is left in it. Returns how many bytes were moved.
    pub fn finish(self, completed: bool) -> usize {
        let Self { writer, victim, staying, moved_bytes, lanes, spares, .. } = self;
        let (store, segment) = (writer.store(), writer.store().log.segment(victim.id));
        drop((lanes, spares));
        store.log.add_dead(store.log.start_of(victim.id), self.moved_out_bytes);
        writer.counters().add(Counter::BytesMoved, moved_bytes as i64);
        if self.ghosts_made > 0 {
            // As in S3-FIFO, there are about as many ghosts as the main queue has items.
            let items = (store.total(Counter::Items) as i64).max(0) as u64;
            store.index.ghosts().advance(self.ghosts_made, items - items / 10);
        }
        if completed && staying.bytes() == 0 {
            writer.counters().count(Counter::SegmentsCleaned);
            writer.commit.free_segment(victim);
        } else if let (true, Some(extent)) = (completed, self.extent) {
            store.log.raise_dead(victim.id, extent.fill.saturating_sub(staying.bytes()));
            segment.due.store(staying.next_due(), Relaxed);
            segment.era.store(self.era, Relaxed);
            segment.counted_at.store(store.header.outages.load(Relaxed) as u32, Relaxed);
        }
        moved_bytes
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

    /// Takes a spare before starting, or several cleaners could each get stuck half way.
    fn secure_room(&mut self, to: Destination, extent: Extent) -> Result<(), Blocked> {
        let live = self.writer.store().log.live_bytes(self.victim.id, extent);
        if live == 0 {
            return Ok(());
        }
        let lane = self.lanes[to.tier as usize].insert(self.writer.commit.lock_lane(to)?);
        if lane.room() < live {
            self.spares[to.tier as usize] = Some(self.claim_spare(to.tier)?);
        }
        Ok(())
    }

    /// A tier's reserve is for its own cleaning.
    fn claim_spare(&self, tier: Tier) -> Result<Claim<'p>, Blocked> {
        let store = self.writer.store();
        let leave = if tier == self.tier { 0 } else { store.log.reserved_segments(tier) };
        store.log.claim_free(tier, self.writer.commit.owner(), leave).ok_or(Blocked::NoSpare)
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
            let spare =
                self.spares[tier as usize].take().map_or_else(|| self.claim_spare(tier), Ok)?;
            // Compaction must not send young records to the back of their queue.
            let keeps_age = to.stream == Stream::Probation && tier == self.tier && store.evicts();
            let born = keeps_age.then(|| store.log.segment(self.victim.id).born.load(Relaxed));
            commit.open_segment(&mut lane, spare, born);
        }
        self.lanes[tier as usize] = Some(lane);
        Ok(())
    }
}
