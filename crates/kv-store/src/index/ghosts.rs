//! A ghost is what an evicted key leaves in its slot. Its age counts the evictions since.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use kv_heap::{Mapping, View};

use super::slot::{Queue, Slot};
use crate::format::{BALANCE_OFFSET, BalanceState, HEADER_OFFSET, Header};

/// Every insertion reads the clock, so cleaners advance it rarely.
const TICKS_AT_ONCE: u64 = 64;

pub(crate) struct Ghosts {
    header: View<Header>,
    balance: View<BalanceState>,
}

impl Ghosts {
    pub(super) fn map(heap: &Mapping) -> Self {
        Self { header: View::one(heap, HEADER_OFFSET), balance: View::one(heap, BALANCE_OFFSET) }
    }

    /// How many ghosts have ever been made.
    #[inline]
    pub fn clock(&self) -> u64 {
        self.header.ghost_clock.load(Relaxed)
    }

    /// Sets about how many items the cache holds.
    pub fn set_window(&self, window: u64) {
        self.header.ghost_window.store(window, Relaxed);
    }

    pub fn ages(&self) -> GhostAges<'_> {
        GhostAges { ghosts: self, reserved: 0..0 }
    }

    /// Whether the key was evicted so recently that its return shows it to be in use. One from the main
    /// queue has proved itself before, and is remembered for longer.
    #[inline]
    pub fn is_fresh(&self, ghost: Slot) -> bool {
        let windows = if ghost.ghost_queue() == Queue::Main { 8 } else { 1 };
        ghost.ghost_age(self.clock()) / windows < self.header.ghost_window.load(Relaxed)
    }

    /// Whether a cache with a quarter more items would still have had the key.
    #[inline]
    pub fn is_near(&self, ghost: Slot) -> bool {
        ghost.ghost_age(self.clock()) < self.header.ghost_window.load(Relaxed) / 4
    }

    /// Call when a key comes back whose ghost is near.
    #[inline]
    pub fn count_return(&self, ghost: Slot) {
        self.balance.returns[ghost.ghost_queue() as usize].fetch_add(1, Relaxed);
    }
}

/// Gives one cleaner's ghosts times that no others have.
pub(crate) struct GhostAges<'a> {
    ghosts: &'a Ghosts,
    reserved: Range<u64>,
}

impl GhostAges<'_> {
    #[inline]
    pub fn take(&mut self) -> u64 {
        self.reserved.next().unwrap_or_else(|| {
            let first = self.ghosts.header.ghost_clock.fetch_add(TICKS_AT_ONCE, Relaxed);
            self.reserved = first.wrapping_add(1)..first.wrapping_add(TICKS_AT_ONCE);
            first
        })
    }
}

impl Drop for GhostAges<'_> {
    /// Gives back the times that are left, unless another cleaner has taken later ones.
    fn drop(&mut self) {
        let (clock, Range { start, end }) = (&self.ghosts.header.ghost_clock, &self.reserved);
        if start < end {
            let _ = clock.compare_exchange(*end, *start, Relaxed, Relaxed);
        }
    }
}
