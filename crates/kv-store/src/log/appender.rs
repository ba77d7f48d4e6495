//! Appending through a locked lane.

use std::sync::atomic::Ordering::Relaxed;

use kv_heap::{Guard, Intent, Line};

use super::{Claim, Destination, Draft, Extent, Log, SegmentId, State, Stream};
use crate::crash::{self, Point};
use crate::format::{LINE_BYTES, Lane, Segment};

/// The log is cold memory, so the lines that the next small records will land in are fetched early.
const PREFETCH_AHEAD_BYTES: usize = 2 * OWNED_BYTES + 512;
/// See [`Log::own_lines`].
const OWNED_BYTES: usize = 1024;

/// A locked lane.
pub(crate) struct Appender<'a> {
    log: &'a Log,
    lane: &'a Lane,
    number: usize,
    stream: Stream,
    open: Option<Open<'a>>,
    guard: Guard<'a>,
}

/// The segment that a lane appends to.
#[derive(Clone, Copy)]
struct Open<'a> {
    segment: &'a Segment,
    start: usize,
    fill: usize,
}

impl<'a> Appender<'a> {
    #[inline(always)]
    pub(super) fn new(log: &'a Log, number: usize, stream: Stream, guard: Guard<'a>) -> Self {
        Self::of(log, (number, &log.lanes[number]), stream, guard)
    }

    #[inline(always)]
    pub(super) fn of(
        log: &'a Log,
        (number, lane): (usize, &'a Lane),
        stream: Stream,
        guard: Guard<'a>,
    ) -> Self {
        crash::at(Point::LaneLocked);
        let mut open = None;
        if let Some((id, segment)) = log.open_in_lane(number, lane)
            && let Some(Extent { fill, .. }) = segment.extent(log.capacity)
        {
            open = Some(Open { segment, start: log.start_of(id), fill });
        }
        Self { log, lane, number, stream, open, guard }
    }

    #[inline(always)]
    pub fn number(&self) -> usize {
        self.number
    }

    /// A number from 1 to 64 that tells a lane for tables from all the others.
    pub fn tag(&self) -> u8 {
        debug_assert_eq!(self.stream, Stream::Index);
        (1 + self.number % 32 + 32 * self.destination().tier as usize) as u8
    }

    /// Whether its last holder died.
    #[inline(always)]
    pub fn is_inherited(&self) -> bool {
        self.guard.inherited()
    }

    #[inline(always)]
    pub fn intent(&self) -> &'a Intent {
        &self.lane.intent
    }

    #[inline(always)]
    pub fn room(&self) -> usize {
        self.open.map_or(0, |open| self.log.capacity - open.fill)
    }

    /// Whether a writer may take this much. Cleaners share all but the young lanes, and one that has
    /// taken the last free segment needs what is left of it.
    #[inline(always)]
    pub fn serves_writer(&self, bytes: usize) -> bool {
        self.open.is_some()
            && self.room() >= bytes
            && (self.stream == Stream::Young || self.log.free_segments(self.destination().tier) > 0)
    }

    #[inline]
    pub fn destination(&self) -> Destination {
        Destination::of_lane(self.number)
    }

    pub fn appends_to(&self, id: SegmentId) -> bool {
        self.open.is_some_and(|open| open.start == self.log.start_of(id))
    }

    /// The descriptor of the segment that it appends to.
    #[inline(always)]
    pub fn segment(&self) -> Option<&'a Segment> {
        self.open.map(|open| open.segment)
    }

    /// Where the next bytes go. Meaningful only if there is room.
    #[inline(always)]
    pub fn offset(&self) -> usize {
        self.open.map_or(0, |open| open.start + open.fill)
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

    /// The same for a record elsewhere in the log, which is not verified. It needs no scratch memory.
    pub fn write_copy_from(&self, offset: usize, bytes: usize) {
        debug_assert!(self.room() >= bytes);
        let mut room = [0; 256];
        for done in (0..bytes).step_by(room.len()) {
            let part = &mut room[..(bytes - done).min(256)];
            self.log.heap.read(offset + done, part);
            self.log.heap.write(self.offset() + done, part);
        }
    }

    /// Declares that `bytes` more are complete, and in which second they expire, if not zero.
    #[inline(always)]
    pub fn advance(&mut self, bytes: usize, expires: u32) {
        debug_assert!(self.room() >= bytes);
        let Some(Open { segment, start, fill }) = &mut self.open else { return };
        if expires != 0 && expires < segment.due.load(Relaxed) {
            segment.due.store(expires, Relaxed);
            self.log.header.doorbell.ring();
        }
        *fill += bytes;
        segment.set_extent(Extent { fill: *fill, stream: self.stream, early: false });
        if *fill % OWNED_BYTES < bytes {
            self.log.own_lines(*start, *fill);
        }
        let ahead = *start + *fill + PREFETCH_AHEAD_BYTES;
        self.log.heap.prefetch_lines_before::<3>(ahead);
        if bytes > 3 * LINE_BYTES {
            self.log.heap.prefetch_lines_before::<5>(ahead - 3 * LINE_BYTES);
        }
    }

    /// Seals the full segment and goes on in a fresh one, of the given age or else new.
    pub fn open(&mut self, fresh: Claim<'_>, born: Option<u64>) {
        fresh.renew(self.stream, born);
        self.go_on_in(fresh, 0);
    }

    /// The same in a segment that has been [shortened](Claim::shorten) to `fill`.
    pub fn go_on_in(&mut self, claim: Claim<'_>, fill: usize) {
        if let Some(full) = self.segment() {
            full.set_state(State::Sealed);
            crash::at(Point::LaneSealed);
        }
        let id = claim.id;
        claim.open(self.number);
        crash::at(Point::SegmentOpened);
        self.lane.segment.store(id.index() as u64, Relaxed);
        self.open =
            Some(Open { segment: self.log.segment(id), start: self.log.start_of(id), fill });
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

impl Log {
    /// Writes to the lines that the next records will land in, all at once. The cleaner has read them,
    /// so its CPU must give them up. A prefetch does not make it do that, and each commit would wait.
    #[cold]
    #[inline(never)]
    fn own_lines(&self, start: usize, fill: usize) {
        let next = (fill + 1).next_multiple_of(OWNED_BYTES);
        if next + OWNED_BYTES <= self.capacity {
            let lines: &[Line] = self.heap.slice(start + next, OWNED_BYTES / LINE_BYTES);
            lines.iter().for_each(|line| line.0[0].store(0, Relaxed));
        }
    }
}
