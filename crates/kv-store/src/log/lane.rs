//! Appending. A lane stays locked until what was appended is committed, so a sealed segment holds
//! no record that may yet come alive.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use kv_heap::{Guard, Owner, host};

use super::{Claim, Draft, Extent, SegmentId, State, Stream};
use crate::clean::Effort;
use crate::crash::{self, Point};
use crate::format::{LINE_BYTES, TIER_LANES};
use crate::{Counter, Error, Store, Tier, Writer};

/// Far more than are normally open, so that stopped holders cannot use them all up.
pub(crate) const YOUNG_LANES: usize = 256;
const OTHER_LANES: usize = (TIER_LANES - YOUNG_LANES) / 3;
/// The log is cold memory, so the lines that the next small records will land in are fetched early.
const PREFETCH_AHEAD_BYTES: usize = 512;

impl Stream {
    #[inline]
    fn lanes(self, tier: Tier) -> Range<usize> {
        let (start, len) = match self as usize {
            0 => (0, YOUNG_LANES),
            nth => (YOUNG_LANES + (nth - 1) * OTHER_LANES, OTHER_LANES),
        };
        let start = start + tier as usize * TIER_LANES;
        start..start + len
    }
}

/// Whether the lane is one that cleaners use only while the first of its stream is busy.
pub(crate) fn is_overflow_lane(number: usize) -> bool {
    (number % TIER_LANES)
        .checked_sub(YOUNG_LANES)
        .is_some_and(|number| !number.is_multiple_of(OTHER_LANES))
}

/// A locked lane.
pub(crate) struct Appender<'a> {
    store: &'a Store,
    number: usize,
    open: Option<SegmentId>,
    extent: Extent,
    _guard: Guard<'a>,
}

impl<'a> Writer<'a> {
    /// Locks a lane with room for `bytes`, and cleans if that takes a segment and none is free.
    #[inline(always)]
    pub(crate) fn reserve(
        &self,
        tier: Tier,
        stream: Stream,
        bytes: usize,
    ) -> Result<Appender<'a>, Error> {
        let lane = self.lock_lane(tier, stream)?;
        if lane.serves(bytes) { Ok(lane) } else { self.extend(lane, stream, bytes) }
    }

    #[cold]
    fn extend(
        &self,
        mut lane: Appender<'a>,
        stream: Stream,
        bytes: usize,
    ) -> Result<Appender<'a>, Error> {
        let (store, tier) = (self.store, lane.tier());
        let mut effort = Effort::new(store);
        while !lane.serves(bytes) {
            if let Some(claim) = store.claim_free(tier, self.owner, store.reserve(tier)) {
                lane.open(claim, None);
                store.doorbell().ring();
            } else {
                drop(lane);
                if let Err(error) = self.make_room(tier, &mut effort) {
                    // What filled one heap must fit in the next, though it packs a little differently.
                    if self.packs_tightly.get()
                        && let Some(claim) = store.claim_free(tier, self.owner, 1)
                    {
                        lane = self.lock_lane(tier, stream)?;
                        lane.open(claim, None);
                        continue;
                    }
                    // Compaction may have won less than a whole segment.
                    let leftovers = self.lock_lane(tier, Stream::Main)?;
                    let fits = stream == Stream::Young
                        && leftovers.room() >= bytes
                        && store.free_segments(tier) > 0;
                    return if fits { Ok(leftovers) } else { Err(error) };
                }
                lane = self.lock_lane(tier, stream)?;
            }
        }
        Ok(lane)
    }

    #[inline(always)]
    pub(crate) fn lock_lane(&self, tier: Tier, stream: Stream) -> Result<Appender<'a>, Error> {
        let first = match self.packs_tightly.get() {
            true => stream.lanes(tier).start,
            false => self.store.first_lane(tier, stream),
        };
        match self.store.lanes[first].lock.try_lock(self.owner) {
            Some(guard) => Ok(self.appender(first, stream, guard)),
            None => self.lock_other_lane(first, tier, stream),
        }
    }

    #[cold]
    fn lock_other_lane(
        &self,
        first: usize,
        tier: Tier,
        stream: Stream,
    ) -> Result<Appender<'a>, Error> {
        let (lanes, liveness) = (&self.store.lanes, &*self.store.liveness);
        for (skipped, number) in
            (first..stream.lanes(tier).end).chain(stream.lanes(tier).start..first).enumerate()
        {
            // One busy lane is normal. Past that, deaths would open lane after lane.
            let lock = &lanes[number].lock;
            let guard = if skipped < 2 {
                lock.try_lock(self.owner)
            } else {
                lock.try_inherit(self.owner, liveness)
            };
            if let Some(guard) = guard {
                return Ok(self.appender(number, stream, guard));
            }
        }
        let guard = self.wait_for(&lanes[first].lock)?;
        Ok(self.appender(first, stream, guard))
    }

    /// Locks one particular lane, if it is free or its holder is dead.
    pub(crate) fn try_lane(&self, number: usize) -> Option<Appender<'a>> {
        let guard = self.store.lanes[number].lock.try_inherit(self.owner, &*self.store.liveness)?;
        // The stream matters only for opening a segment, which these callers do not do.
        Some(self.appender(number, Stream::Young, guard))
    }

    #[inline(always)]
    fn appender(&self, number: usize, stream: Stream, guard: Guard<'a>) -> Appender<'a> {
        let is_inherited = guard.inherited();
        let lane = self.store.appender(number, stream, guard);
        if is_inherited {
            self.counters.count(Counter::Repairs);
            // Its last record may never have been committed.
            lane.open.inspect(|&id| self.store.segment(id).mark_due());
        }
        lane
    }
}

impl Store {
    #[inline(always)]
    fn first_lane(&self, tier: Tier, stream: Stream) -> usize {
        if stream != Stream::Young {
            return stream.lanes(tier).start;
        }
        let primary = (self.header.primary_lanes.load(Relaxed) as u32).clamp(1, YOUNG_LANES as u32);
        let cpu = host::current_cpu() as u32;
        stream.lanes(tier).start + if cpu < primary { cpu } else { cpu % primary } as usize
    }

    /// This CPU's lane, if it is free.
    #[inline(always)]
    pub(crate) fn try_young_lane(&self, owner: Owner, tier: Tier) -> Option<Appender<'_>> {
        let number = self.first_lane(tier, Stream::Young);
        Some(self.appender(number, Stream::Young, self.lanes[number].lock.try_lock(owner)?))
    }

    #[inline(always)]
    fn appender<'a>(&'a self, number: usize, stream: Stream, guard: Guard<'a>) -> Appender<'a> {
        crash::at(Point::LaneLocked);
        let open = match self.segment_id(self.lanes[number].segment.load(Relaxed) as usize) {
            Some(id) if self.segment(id).state.load(Acquire) == State::Open(number).encode() => {
                self.extent(id).map(|extent| (id, extent))
            }
            _ => None,
        };
        let extent =
            Extent { stream, early: false, fill: open.map_or(0, |(_, extent)| extent.fill) };
        Appender { store: self, number, open: open.map(|(id, _)| id), extent, _guard: guard }
    }
}

impl Appender<'_> {
    #[inline]
    pub fn room(&self) -> usize {
        self.open.map_or(0, |_| self.store.geometry.capacity() - self.extent.fill)
    }

    /// Whether a writer may take this much. Cleaners share all but the young lanes, and one that has
    /// taken the last free segment needs what is left of it.
    #[inline(always)]
    fn serves(&self, bytes: usize) -> bool {
        self.room() >= bytes
            && (self.stream() == Stream::Young || self.store.free_segments(self.tier()) > 0)
    }

    fn tier(&self) -> Tier {
        if self.number < TIER_LANES { Tier::Fast } else { Tier::Slow }
    }

    pub fn stream(&self) -> Stream {
        self.extent.stream
    }

    pub fn appends_to(&self, id: SegmentId) -> bool {
        self.open == Some(id)
    }

    /// Writes a record, for which there must be room, and returns its offset.
    #[inline(always)]
    pub fn append(&mut self, draft: &Draft<'_>) -> usize {
        let offset = self.offset();
        self.store.write_record(offset, draft);
        // A flush may have overtaken this write before the segment was opened.
        let flushed = draft.attributes.cas < self.store.flush_state().floor();
        self.advance(draft.size(), if flushed { 1 } else { draft.attributes.expires });
        offset
    }

    /// Where the next bytes go. Meaningful only if there is room.
    #[inline]
    pub fn offset(&self) -> usize {
        self.open.map_or(0, |id| self.store.start_of(id)) + self.extent.fill
    }

    /// Declares that `bytes` more are complete, and when they expire.
    #[inline(always)]
    pub fn advance(&mut self, bytes: usize, expires: u32) {
        let Some(id) = self.open else { return };
        let segment = self.store.segment(id);
        if expires != 0 && expires < segment.due.load(Relaxed) {
            segment.due.store(expires, Relaxed);
            self.store.doorbell().ring();
        }
        self.store.persist_range(self.offset()..self.offset() + bytes);
        self.extent.fill += bytes;
        segment.set_extent(self.extent);
        self.store.persist(segment);
        let ahead = self.offset() + PREFETCH_AHEAD_BYTES;
        for line in 0..bytes.min(PREFETCH_AHEAD_BYTES).div_ceil(LINE_BYTES) {
            self.store.heap.prefetch_for_write(ahead - line * LINE_BYTES);
        }
        crash::at(Point::FillAdvanced);
    }

    /// Seals the full segment and goes on in a fresh one, of the given age or else new.
    pub fn open(&mut self, fresh: Claim<'_>, born: Option<u64>) {
        if let Some(full) = self.open {
            self.store.segment(full).set_state(State::Sealed);
            crash::at(Point::LaneSealed);
        }
        let id = fresh.id;
        fresh.open(self.number, self.extent.stream, born);
        crash::at(Point::SegmentOpened);
        self.store.lanes[self.number].segment.store(id.index() as u64, Relaxed);
        (self.open, self.extent.fill) = (Some(id), 0);
    }

    /// Seals a segment that is open on this lane, whether or not the lane knows of it.
    pub fn seal_early(self, id: SegmentId) -> bool {
        let segment = self.store.segment(id);
        if segment.state() != State::Open(self.number) {
            return false;
        }
        if let Some(extent) = self.store.extent(id) {
            segment.set_extent(Extent { early: true, ..extent });
        }
        segment.set_state(State::Sealed);
        true
    }
}
