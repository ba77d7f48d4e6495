//! What the bookkeeper needs for steering a heap's memory: how much it holds, and in which tier.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use kv_heap::host;

use crate::{Placement, Store, Tier, Writer};

/// A denial lapses, since the next bookkeeper may not know of such things.
const DENIAL_MILLIS: u64 = 1000;

impl Store {
    /// In the fast tier, with the fixed tables.
    pub fn held_bytes(&self) -> usize {
        self.log.held_bytes()
    }

    /// The part of [`held_bytes`](Self::held_bytes) that it cannot give back without cleaning.
    pub fn used_bytes(&self) -> usize {
        let (log, held) = (&self.log, self.held_bytes());
        let spare = log.free_segments(Tier::Fast).saturating_sub(log.free_target(Tier::Fast));
        let for_index = if self.is_tiered() { self.fast_bytes_for_index() } else { 0 };
        held.saturating_sub(spare * self.geometry.segment_bytes()).max(for_index).min(held)
    }

    /// The heap file from start to end, in runs that are to have memory or are not.
    pub fn runs(&self) -> Vec<(Range<usize>, bool)> {
        self.log.runs()
    }

    /// Takes absent segments into use, up to `bytes` in all. `allocate` gives a range its memory.
    pub fn grow_to(
        &self,
        bytes: usize,
        allocate: impl FnMut(Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.log.grow_to(bytes, allocate)
    }

    /// What the heap is allowed to hold, and how many microseconds a second one more GiB would save.
    pub fn show_budget(&self, bytes: usize, gain: u64) {
        self.header.budget.store(bytes as u64, Relaxed);
        self.header.gain.store(gain, Relaxed);
    }

    /// Tells writers that there is no point in waiting for the heap to grow. It holds for a second.
    pub fn deny_growth(&self, is_denied: bool) {
        self.header
            .denied_at
            .store(if is_denied { host::coarse_unix_millis() } else { 0 }, Relaxed);
    }

    pub(crate) fn is_growth_denied(&self) -> bool {
        self.header.denied_at.load(Relaxed).abs_diff(host::coarse_unix_millis()) < DENIAL_MILLIS
    }

    /// As it was last shown, or zero.
    pub fn budget_bytes(&self) -> usize {
        self.header.budget.load(Relaxed) as usize
    }

    /// Call when the number of CPUs or the memory held has changed.
    pub fn spread_writers(&self, cpus: usize) {
        self.log.spread_writers(cpus);
    }

    pub fn is_tiered(&self) -> bool {
        self.log.is_tiered()
    }

    pub fn place(&self, placement: Placement) {
        self.log.place(placement);
    }

    pub fn placement(&self) -> Placement {
        self.log.placement()
    }

    /// About how many bytes of live records the tier has.
    pub fn item_bytes_in(&self, tier: Tier) -> usize {
        self.log.item_bytes_in(tier)
    }

    /// Hides free segments until the next sweep, so that a test can reach the end of a huge heap.
    #[cfg(feature = "crash-points")]
    pub fn withhold_all_but_last(&self, segments: usize) {
        self.log.withhold_all_but_last(segments);
    }
}

impl Writer<'_> {
    /// Takes a free segment out of use, if there is one to spare, and returns its place in the file.
    pub fn give_up_segment(&self) -> Option<Range<usize>> {
        self.commit.give_up_segment()
    }
}
