//! Two kinds of memory. Each has its own segments, lanes and cleaning, under one index.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use super::{Destination, Log, SegmentId, Stream};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Fast = 0,
    Slow = 1,
}

impl Tier {
    pub(crate) fn other(self) -> Self {
        if self == Self::Fast { Self::Slow } else { Self::Fast }
    }
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Fast { "fast" } else { "slow" })
    }
}

/// Where things go in a heap with two tiers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    /// Items of this [rank](Placement::rank) and above are written to the slow tier.
    pub threshold: u64,
    /// Whether cold items move down, and hot ones up, whatever their rank.
    pub by_hotness: bool,
    pub slow_index: bool,
}

impl Placement {
    pub const BY_HOTNESS: Self = Self { threshold: u64::MAX, by_hotness: true, slow_index: false };

    /// Orders items by their value's length. The hash breaks ties, so that a threshold can split
    /// items of one size.
    #[inline]
    pub fn rank(len: usize, hash: u64) -> u64 {
        (len as u64) << 8 | (hash >> 32) & 0xff
    }

    /// The length that a rank stands for.
    pub fn len_of(rank: u64) -> usize {
        (rank >> 8) as usize
    }
}

impl Log {
    pub fn place(&self, placement: Placement) {
        self.header.threshold.store(placement.threshold, Relaxed);
        self.header.demotes.store(placement.by_hotness.into(), Relaxed);
        self.header.slow_index.store(placement.slow_index.into(), Relaxed);
    }

    pub fn placement(&self) -> Placement {
        Placement {
            threshold: self.header.threshold.load(Relaxed),
            by_hotness: self.header.demotes.load(Relaxed) != 0,
            slow_index: self.header.slow_index.load(Relaxed) != 0,
        }
    }

    #[inline(always)]
    pub fn is_tiered(&self) -> bool {
        self.geometry.shape.slow_bytes != 0
    }

    /// The slow one first, since the fast one may need room there.
    pub fn tiers(&self) -> &'static [Tier] {
        if self.is_tiered() { &[Tier::Slow, Tier::Fast] } else { &[Tier::Fast] }
    }

    pub fn demotes(&self) -> bool {
        self.is_tiered() && self.placement().by_hotness
    }

    /// Where a new record goes, if its item's whole value has `len` bytes.
    #[inline(always)]
    pub fn destination_of_item(&self, len: usize, hash: u64) -> Destination {
        let is_slow =
            self.is_tiered() && Placement::rank(len, hash) >= self.header.threshold.load(Relaxed);
        Destination { tier: if is_slow { Tier::Slow } else { Tier::Fast }, stream: Stream::Young }
    }

    pub fn destination_of_tables(&self) -> Destination {
        let is_slow = self.is_tiered() && self.placement().slow_index;
        Destination { tier: if is_slow { Tier::Slow } else { Tier::Fast }, stream: Stream::Index }
    }

    #[inline(always)]
    pub fn is_slow(&self, offset: usize) -> bool {
        offset >= self.geometry.heap_bytes
    }

    #[inline(always)]
    pub fn tier_at(&self, offset: usize) -> Tier {
        if self.is_slow(offset) { Tier::Slow } else { Tier::Fast }
    }

    pub fn ids_of(&self, tier: Tier) -> impl Iterator<Item = SegmentId> + Clone {
        self.geometry.segments_of(tier).filter_map(|number| self.segment_id(number))
    }

    /// Whether the tier can take a value of `len` bytes without making its cleaner evict.
    pub fn has_room_for(&self, tier: Tier, len: usize) -> bool {
        // A sixteenth of a segment may be lost at its end, and a large value has many headers.
        let segments = (len + len / 8).div_ceil(self.geometry.capacity()).max(1);
        self.free_segments(tier) >= self.free_target(tier) + segments
    }

    /// About how many bytes of live records the tier has.
    pub fn item_bytes_in(&self, tier: Tier) -> usize {
        let used = self.ids_of(tier).filter(|&id| !self.segment(id).state().is_unused());
        let extents = used.filter_map(|id| Some((id, self.extent(id)?)));
        extents
            .filter(|(_, extent)| extent.stream != Stream::Index)
            .map(|(id, extent)| self.live_bytes(id, extent))
            .sum()
    }
}
