//! A segment's state and extent. Both are encoded so that random bits decode as damage.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use kv_heap::Owner;

use super::Log;
use crate::format::{LANES, Segment};

/// The `due` of a segment in which nothing expires.
pub(crate) const NEVER: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentId(pub(super) u32);

impl SegmentId {
    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// `Free -> Claimed -> Open -> Sealed -> Claimed -> Free`. A claim whose owner died, or gave up,
/// becomes `Sealed`. A claimed segment that has been shortened becomes `Open` again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Free,
    /// Only the holder of this lane may change it.
    Open(usize),
    Sealed,
    /// Being opened or cleaned.
    Claimed(Owner),
    /// It has no memory, and must not be touched.
    Absent,
    Damaged(u64),
}

const FREE: u64 = u64::from_le_bytes(*b"free seg");
const SEALED: u64 = u64::from_le_bytes(*b"sealed s");
const ABSENT: u64 = u64::from_le_bytes(*b"absent s");
const OPEN: u64 = u64::from_le_bytes(*b"\0\0open s");
const CLAIMED: u64 = 0xc1 << 56;

impl State {
    pub fn is_unused(self) -> bool {
        matches!(self, Self::Free | Self::Absent)
    }

    #[inline]
    pub fn encode(self) -> u64 {
        match self {
            Self::Free => FREE,
            Self::Sealed => SEALED,
            Self::Absent => ABSENT,
            Self::Open(lane) => OPEN | lane as u64,
            Self::Claimed(owner) => CLAIMED | owner.bits(),
            Self::Damaged(word) => word,
        }
    }

    fn decode(word: u64) -> Self {
        match (word, Owner::from_bits(word)) {
            (FREE, _) => Self::Free,
            (SEALED, _) => Self::Sealed,
            (ABSENT, _) => Self::Absent,
            _ if word ^ OPEN < LANES as u64 => Self::Open((word ^ OPEN) as usize),
            (_, Some(owner)) if word & !Owner::MASK == CLAIMED => Self::Claimed(owner),
            _ => Self::Damaged(word),
        }
    }
}

/// What a segment holds. Young and probation segments are S3-FIFO's small queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stream {
    /// New writes.
    Young = 0,
    /// Young records that were moved by compaction, and have yet to prove themselves.
    Probation = 1,
    /// Records that were read while young.
    Main = 2,
    /// Tables.
    Index = 3,
}

/// In the low half `early << 26 | stream << 24 | fill`, and in the high half its complement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    /// All before this offset is whole records or tables.
    pub fill: usize,
    pub stream: Stream,
    /// Sealed before it was full, so that cleaning wins the rest too.
    pub early: bool,
}

impl Extent {
    pub fn empty(stream: Stream) -> Self {
        Self { fill: 0, stream, early: false }
    }
}

impl Segment {
    pub(crate) fn state(&self) -> State {
        // Pairs with every change of state, so we see what the last holder did to the segment.
        State::decode(self.state.load(Acquire))
    }

    pub(crate) fn set_state(&self, state: State) {
        // Pairs with the load in `state`, and with the exchange in `change_state`.
        self.state.store(state.encode(), Release);
    }

    pub(crate) fn change_state(&self, from: State, to: State) -> bool {
        // It takes the segment over from whoever set `from`, and hands it on like `set_state`.
        self.state.compare_exchange(from.encode(), to.encode(), AcqRel, Relaxed).is_ok()
    }

    #[inline(always)]
    pub(crate) fn set_extent(&self, extent: Extent) {
        debug_assert!(extent.fill.is_multiple_of(8) && extent.fill < 1 << 24);
        let low = u32::from(extent.early) << 26 | (extent.stream as u32) << 24 | extent.fill as u32;
        // Pairs with the load in `extent`, so all below the fill mark is complete there.
        self.extent.store(u64::from(!low) << 32 | u64::from(low), Release);
    }

    #[inline(always)]
    pub(super) fn extent(&self, capacity: usize) -> Option<Extent> {
        // Pairs with the store in `set_extent`.
        let word = self.extent.load(Acquire);
        let low = word as u32;
        let streams = [Stream::Young, Stream::Probation, Stream::Main, Stream::Index];
        let extent = Extent {
            fill: (low & 0xff_fff8) as usize,
            stream: streams[(low >> 24 & 3) as usize],
            early: low >> 26 & 1 == 1,
        };
        ((word >> 32) as u32 ^ low == u32::MAX && extent.fill <= capacity).then_some(extent)
    }

    /// Asks for a scan, which recounts the dead bytes.
    pub(crate) fn mark_due(&self) {
        self.due.store(0, Relaxed);
    }
}

impl Log {
    pub fn segment_ids(&self) -> impl Iterator<Item = SegmentId> + Clone + use<> {
        self.geometry.segment_numbers().map(|number| SegmentId(number as u32))
    }

    #[inline]
    pub fn segment_id(&self, number: usize) -> Option<SegmentId> {
        self.geometry.segment_numbers().contains(&number).then_some(SegmentId(number as u32))
    }

    /// An offset past the heap's end counts as in its last segment.
    #[inline]
    pub fn segment_of(&self, offset: usize) -> SegmentId {
        SegmentId((offset >> self.geometry.segment_shift).min(self.segments.len() - 1) as u32)
    }

    #[inline]
    pub fn segment(&self, id: SegmentId) -> &Segment {
        &self.segments[id.index()]
    }

    #[inline]
    pub fn start_of(&self, id: SegmentId) -> usize {
        id.index() << self.geometry.segment_shift
    }

    /// Its place in the file.
    pub fn range_of(&self, id: SegmentId) -> Range<usize> {
        self.start_of(id)..self.start_of(id) + self.geometry.segment_bytes()
    }

    /// How many segments have ever been opened: the clock that ages them.
    pub fn opened(&self) -> u64 {
        self.header.opened.load(Relaxed)
    }

    /// `None` if it is damaged.
    #[inline(always)]
    pub fn extent(&self, id: SegmentId) -> Option<Extent> {
        self.segment(id).extent(self.capacity)
    }

    /// How many segments have been opened since its contents were young.
    #[inline]
    pub fn age_of(&self, id: SegmentId) -> u64 {
        self.opened().wrapping_sub(self.segment(id).born.load(Relaxed))
    }

    pub fn set_burst_age(&self, age: u32) {
        // Every call reads this line.
        if self.header.burst_age.load(Relaxed) != age {
            self.header.burst_age.store(age, Relaxed);
        }
    }

    /// Whether the record at `offset` is so new that a read belongs to the same use as its write.
    #[inline]
    pub fn is_in_burst(&self, offset: usize) -> bool {
        let (age, id) = (self.header.burst_age.load(Relaxed), self.segment_of(offset));
        age != 0
            && self.age_of(id) <= age.into()
            && self.extent(id).is_some_and(|extent| extent.stream == Stream::Young)
    }

    #[inline(always)]
    pub fn add_dead(&self, offset: usize, bytes: usize) {
        if let Some(dead) = self.dead_bytes.get(offset >> self.geometry.segment_shift) {
            dead.fetch_add(bytes as u32, Relaxed);
        }
    }

    /// Takes the result of a recount, unless more has died since.
    pub fn raise_dead(&self, id: SegmentId, bytes: usize) {
        self.dead_bytes[id.index()].fetch_max(bytes as u32, Relaxed);
    }

    /// The word that [`Log::dead_in`] reads.
    pub fn dead_count(&self, id: SegmentId) -> &AtomicU32 {
        &self.dead_bytes[id.index()]
    }

    pub fn dead_in(&self, id: SegmentId) -> usize {
        self.dead_bytes[id.index()].load(Relaxed) as usize
    }

    #[inline]
    pub fn live_bytes(&self, id: SegmentId, extent: Extent) -> usize {
        extent.fill.saturating_sub(self.dead_in(id))
    }
}
