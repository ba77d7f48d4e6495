//! One cleaner's pass over one segment, and the room that it moves survivors to.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use kv_heap::Guard;

use super::calendar::Calendar;
use super::survey::Plan;
use crate::crash::{self, Point};
use crate::format::Seat;
use crate::log::{Appender, Claim, Extent, SegmentId, State, Stream};
use crate::{Counter, Error, Writer};

pub(super) struct Seated<'a> {
    pub seat: &'a Seat,
    _guard: Guard<'a>,
}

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
    pub seat: &'p Seat,
    pub victim: Claim<'p>,
    /// `None` if it is damaged.
    pub extent: Option<Extent>,
    pub plan: Plan,
    pub ghost_clock: u64,
    pub ghosts_made: u64,
    /// What stays in the victim.
    pub staying: Calendar,
    pub moved_bytes: usize,
    /// Dead in the victim, but charged only at the end: writers are busy with the same cache lines.
    pub moved_out_bytes: usize,
    era: u32,
    lane: Option<Appender<'p>>,
    spare: Option<Claim<'p>>,
}

impl<'a> Writer<'a> {
    /// `None` if all seats are taken.
    pub(super) fn take_seat(&self) -> Result<Option<Seated<'a>>, Error> {
        let (seats, liveness) = (&self.store.seats, &*self.store.liveness);
        let free = seats.iter().find_map(|seat| Some((seat, seat.lock.try_lock(self.owner)?)));
        let inherit = |seat: &'a Seat| Some((seat, seat.lock.try_inherit(self.owner, liveness)?));
        let Some((seat, guard)) = free.or_else(|| seats.iter().find_map(inherit)) else {
            return Ok(None);
        };
        self.store.ensure_writable()?;
        if guard.inherited() {
            self.recover_seat(seat);
        }
        crash::at(Point::SeatTaken);
        Ok(Some(Seated { seat, _guard: guard }))
    }

    pub(super) fn begin_pass(
        &self,
        seated: &Seated<'a>,
        id: SegmentId,
        plan: Plan,
    ) -> Option<Pass<'_, 'a>> {
        let store = self.store;
        let victim = store.claim(id, State::Sealed, self.owner)?;
        crash::at(Point::VictimClaimed);
        Some(Pass {
            writer: self,
            seat: seated.seat,
            victim,
            extent: store.extent(id),
            plan,
            ghost_clock: store.ghost_clock(),
            ghosts_made: 0,
            staying: Calendar::new(store.now()),
            moved_bytes: 0,
            moved_out_bytes: 0,
            era: store.flush_state().era(),
            lane: None,
            spare: None,
        })
    }
}

impl<'p> Pass<'_, 'p> {
    pub fn run(&mut self) -> Result<(), Blocked> {
        let Some(extent) = self.extent else { return self.salvage() };
        if matches!(self.plan, Plan::Compact | Plan::Evict) {
            self.secure_room(extent)?;
        }
        match extent.stream {
            Stream::Index => self.move_tables(),
            _ if self.evacuate(extent)? => Ok(()),
            _ => self.salvage(),
        }
    }

    /// Frees the victim, or else records what is left in it. Returns how many bytes were moved.
    pub fn finish(self, completed: bool) -> usize {
        let Self { writer, victim, staying, moved_bytes, lane, spare, .. } = self;
        let (store, segment) = (writer.store, writer.store.segment(victim.id));
        drop((lane, spare));
        store.add_dead(store.start_of(victim.id), self.moved_out_bytes);
        writer.tally.add(Counter::BytesMoved, moved_bytes as i64);
        if self.ghosts_made > 0 {
            store.header.ghost_clock.fetch_add(self.ghosts_made, Relaxed);
            // As in S3-FIFO, there are about as many ghosts as the main queue has items.
            let items = (store.total(Counter::Items) as i64).max(0) as u64;
            store.header.ghost_window.store(items - items / 10, Relaxed);
        }
        if completed && staying.bytes() == 0 {
            writer.tally.count(Counter::SegmentsCleaned);
            victim.free();
        } else if let (true, Some(extent)) = (completed, self.extent) {
            store.raise_dead(victim.id, extent.fill.saturating_sub(staying.bytes()));
            segment.due.store(staying.next_due(), Relaxed);
            segment.era.store(self.era, SeqCst);
        }
        moved_bytes
    }

    /// Where this victim's surviving records go.
    pub fn destination(&self) -> Stream {
        let is_compacting = self.plan == Plan::Compact;
        match self.extent.map(|extent| extent.stream) {
            Some(Stream::Young) if is_compacting => Stream::Probation,
            // Without eviction, the streams are generations: surviving twice shows a record to be cold.
            Some(Stream::Probation) if is_compacting && self.writer.store.evicts() => {
                Stream::Probation
            }
            _ => Stream::Main,
        }
    }

    /// Takes a spare before starting, or several cleaners could each get stuck half way.
    fn secure_room(&mut self, extent: Extent) -> Result<(), Blocked> {
        let (writer, store) = (self.writer, self.writer.store);
        let live = store.live_bytes(self.victim.id, extent);
        if live > 0 {
            let stream =
                if extent.stream == Stream::Index { extent.stream } else { self.destination() };
            if self.lane.insert(writer.lock_lane(stream)?).room() < live {
                self.spare = Some(store.claim_free(writer.owner, 0).ok_or(Blocked::NoSpare)?);
            }
        }
        Ok(())
    }

    /// A locked lane of this stream, with room for `bytes`.
    pub fn room_for(&mut self, stream: Stream, bytes: usize) -> Result<&mut Appender<'p>, Blocked> {
        let (writer, store) = (self.writer, self.writer.store);
        let lane = match self.lane.take().filter(|lane| lane.stream() == stream) {
            Some(lane) => self.lane.insert(lane),
            None => self.lane.insert(writer.lock_lane(stream)?),
        };
        if lane.room() < bytes {
            let spare = self.spare.take().or_else(|| store.claim_free(writer.owner, 0));
            // Compaction must not send young records to the back of their queue.
            let born = store.segment(self.victim.id).born.load(Relaxed);
            lane.open(
                spare.ok_or(Blocked::NoSpare)?,
                (stream == Stream::Probation && store.evicts()).then_some(born),
            );
        }
        Ok(lane)
    }
}
