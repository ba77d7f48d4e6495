//! A ghost is what an evicted key leaves in its slot. Its age counts the evictions since.

use std::sync::atomic::Ordering::Relaxed;

use kv_heap::{Mapping, View};

use super::slot::Slot;
use crate::format::{HEADER_OFFSET, Header};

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

    /// Counts new ghosts, and sets up to which age one is fresh.
    pub fn advance(&self, made: u64, window: u64) {
        self.header.ghost_clock.fetch_add(made, Relaxed);
        self.header.ghost_window.store(window, Relaxed);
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
