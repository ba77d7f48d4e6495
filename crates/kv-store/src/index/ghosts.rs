//! A ghost is what an evicted key leaves in its slot. Its age counts the evictions since.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use kv_heap::{Mapping, View};

use super::slot::Slot;
use crate::format::{HEADER_OFFSET, Header};

/// Every insertion reads the clock, so cleaners advance it rarely.
const TICKS_AT_ONCE: u64 = 64;

pub(crate) struct Ghosts {
    header: View<Header>,
}

impl Ghosts {
    pub(super) fn map(heap: &Mapping) -> Self {
        Self { header: View::one(heap, HEADER_OFFSET) }
    }

    /// How many ghosts have ever been made.
    #[inline]
    pub fn clock(&self) -> u64 {
        self.header.ghost_clock.load(Relaxed)
    }

    /// Sets up to which age a ghost is fresh.
    pub fn set_window(&self, window: u64) {
        self.header.ghost_window.store(window, Relaxed);
    }

    pub fn ages(&self) -> GhostAges<'_> {
        GhostAges { ghosts: self, reserved: 0..0 }
    }

    /// Whether the key was evicted so recently that its return shows it to be in use.
    #[inline]
    pub fn is_fresh(&self, ghost: Slot) -> bool {
        ghost.ghost_age(self.clock()) < self.header.ghost_window.load(Relaxed)
    }

    /// Whether a cache with a quarter more items would still have had the key.
    #[inline]
    pub fn is_near(&self, ghost: Slot) -> bool {
        ghost.ghost_age(self.clock()) < self.header.ghost_window.load(Relaxed) / 4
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

    pub fn has_been_used(&self) -> bool {
        self.reserved.end != 0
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
