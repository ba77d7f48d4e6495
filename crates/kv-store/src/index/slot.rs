//! ```text
//!  63        43 42  41   40    39  38 37                 0
//! +------------+------+-------+------+--------------------+
//! |    tag     | kind |fetched| heat | record offset / 8  |
//! +------------+------+-------+------+--------------------+
//! ```
//! A ghost remembers an evicted key. In place of an offset it has the time of the eviction, and
//! in place of heat its queue.
//!
//! A slot never gets a value back that it has had, as long as a stopped writer may expect that value.
//! So an emptied slot is not zero but has arbitrary bits, and no two ghosts have the same time.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

const TAG_SHIFT: u32 = 43;
pub(super) const TAG_BITS: u32 = 64 - TAG_SHIFT;
const KIND_SHIFT: u32 = 41;
const FETCHED: u64 = 1 << 40;
const HEAT_SHIFT: u32 = 38;
const MAX_HEAT: u64 = 3;
const HEAT_MASK: u64 = MAX_HEAT << HEAT_SHIFT;
const OFFSET_MASK: u64 = (1 << HEAT_SHIFT) - 1;

/// Masks over a slot's high half.
pub(super) const PATTERN_MASK: u32 = !0 << (KIND_SHIFT - 32);
pub(super) const KIND_MASK: u32 = 3 << (KIND_SHIFT - 32);
pub(super) const LIVE_MASK: u32 = 2 << (KIND_SHIFT - 32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Empty = 0,
    Ghost = 1,
    Item = 2,
    Chunk = 3,
}

/// New items wait in the small queue, and those that are read there go on to the main one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    Small = 0,
    Main = 1,
}

impl Kind {
    pub(super) fn high_half(self) -> u32 {
        (self as u32) << (KIND_SHIFT - 32)
    }
}

/// A tag and a kind, as they stand in a slot's high half.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pattern(pub(super) u32);

impl Pattern {
    #[inline]
    pub fn new(hash: u64, kind: Kind) -> Self {
        Self(((hash >> TAG_SHIFT) as u32) << (TAG_SHIFT - 32) | kind.high_half())
    }

    #[inline]
    pub fn tag(self) -> u32 {
        self.0 >> (TAG_SHIFT - 32)
    }

    #[inline]
    pub fn ghost(self) -> Self {
        Self(self.0 & !KIND_MASK | Kind::Ghost.high_half())
    }
}

/// Some of what readers have noted in a slot.
#[derive(Clone, Copy)]
pub(crate) struct Reads(u64);

impl Reads {
    pub const NONE: Self = Self(0);
    pub const HEAT: Self = Self(HEAT_MASK);
    pub const ALL: Self = Self(HEAT_MASK | FETCHED);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(pub u64);

impl Slot {
    /// An empty slot that differs from that of any other `seed`, but for a chance of one in 2^59.
    #[inline]
    pub fn emptied(seed: u64) -> Self {
        Self(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) & !(3 << KIND_SHIFT | FETCHED | HEAT_MASK))
    }

    /// Whether the two differ by no more than what readers have done.
    #[inline(always)]
    pub fn is_same(self, other: Self) -> bool {
        (self.0 ^ other.0) & !(FETCHED | HEAT_MASK) == 0
    }

    #[inline]
    pub fn new(pattern: Pattern, offset: usize) -> Self {
        Self(u64::from(pattern.0) << 32).moved_to(offset)
    }

    #[inline]
    pub fn pattern(self) -> Pattern {
        Pattern((self.0 >> 32) as u32 & PATTERN_MASK)
    }

    #[inline(always)]
    pub fn has(self, pattern: Pattern) -> bool {
        ((self.0 >> 32) as u32 ^ pattern.0) < 1 << (KIND_SHIFT - 32)
    }

    #[inline]
    pub fn kind(self) -> Kind {
        [Kind::Empty, Kind::Ghost, Kind::Item, Kind::Chunk][(self.0 >> KIND_SHIFT & 3) as usize]
    }

    #[inline]
    pub fn is_live(self) -> bool {
        (self.0 >> 32) as u32 & LIVE_MASK != 0
    }

    #[inline]
    pub fn offset(self) -> usize {
        (self.0 & OFFSET_MASK) as usize * 8
    }

    #[inline]
    pub fn moved_to(self, offset: usize) -> Self {
        Self(self.0 & !OFFSET_MASK | (offset as u64 / 8))
    }

    /// For a new slot that takes the place of `old`.
    #[inline(always)]
    pub fn keeping(self, reads: Reads, old: Self) -> Self {
        Self(self.0 | old.0 & reads.0)
    }

    #[inline]
    pub fn heat(self) -> u64 {
        self.0 >> HEAT_SHIFT & MAX_HEAT
    }

    #[inline]
    pub fn with_heat(self, heat: u64) -> Self {
        Self(self.0 & !HEAT_MASK | heat.min(MAX_HEAT) << HEAT_SHIFT)
    }

    #[inline]
    pub fn fetched(self) -> bool {
        self.0 & FETCHED != 0
    }

    #[inline]
    pub fn unfetched(self) -> Self {
        Self(self.0 & !FETCHED)
    }

    /// Reading a hot item writes nothing.
    #[inline]
    pub fn is_hot(self) -> bool {
        !(self.0 >> HEAT_SHIFT) & (FETCHED | HEAT_MASK) >> HEAT_SHIFT == 0
    }

    #[inline]
    pub fn after_read(self) -> Self {
        Self(self.with_heat(self.heat() + 1).0 | FETCHED)
    }

    pub fn into_ghost(self, clock: u64, from: Queue) -> Self {
        Self(u64::from(self.pattern().ghost().0) << 32 | clock & OFFSET_MASK).with_heat(from as u64)
    }

    /// The queue that a ghost was evicted from.
    pub fn ghost_queue(self) -> Queue {
        if self.heat() == 0 { Queue::Small } else { Queue::Main }
    }

    #[inline]
    pub fn ghost_age(self, clock: u64) -> u64 {
        // The clock may have been read before the ghost was made.
        let age = clock.wrapping_sub(self.0) & OFFSET_MASK;
        if age > OFFSET_MASK / 2 { 0 } else { age }
    }
}

/// A slot in a table, and what it held when it was read.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub word: &'a AtomicU64,
    pub slot: Slot,
}

impl<'a> Place<'a> {
    #[inline]
    pub fn load(word: &'a AtomicU64) -> Self {
        // Pairs with the exchange in `swap`, so the slot's record is complete.
        Self { word, slot: Slot(word.load(Acquire)) }
    }

    /// The slot, if it is the ghost of an entry with this pattern.
    #[inline]
    pub fn ghost_of(self, pattern: Pattern) -> Option<Slot> {
        Some(self.slot).filter(|slot| slot.pattern() == pattern.ghost())
    }

    /// Counts a read. Losing a race loses only a hint.
    #[inline]
    pub fn warm(self) {
        let _ = self.word.compare_exchange(self.slot.0, self.slot.after_read().0, Relaxed, Relaxed);
    }

    /// Gives a new item the heat that its ghost has earned.
    pub fn credit_return(self) {
        let credited = self.slot.with_heat(self.slot.heat().max(1));
        let _ = self.word.compare_exchange(self.slot.0, credited.0, Relaxed, Relaxed);
    }

    /// Counts a read that says nothing about the item's future.
    #[inline]
    pub fn mark_fetched(self) {
        let _ = self.word.compare_exchange(self.slot.0, self.slot.0 | FETCHED, Relaxed, Relaxed);
    }

    /// Whether the word still has the same slot.
    #[inline(always)]
    pub fn is_unchanged(self) -> bool {
        Self::load(self.word).slot.is_same(self.slot)
    }

    /// Only `Committer::swap` calls this.
    #[inline(always)]
    pub fn swap(self, replacement: impl Fn(Slot) -> Slot) -> bool {
        let mut seen = self.slot;
        // Readers alone change a slot a few times at most. A watcher (`admin/watch.rs`) lets them
        // change it once more each time that it clears `fetched`, but pauses in between. So the loop
        // goes round again only if such a change falls between two of its exchanges.
        loop {
            // It publishes the record to `load`. It is sequentially consistent so that it is
            // ordered with the journal's clock and with the announcements of cleaners.
            match self.word.compare_exchange(seen.0, replacement(seen).0, SeqCst, Acquire) {
                Ok(_) => return true,
                Err(now) if Slot(now).is_same(seen) => seen = Slot(now),
                Err(_) => return false,
            }
        }
    }
}
