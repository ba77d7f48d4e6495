//! Whether a heap takes writes, and who keeps it.
//!
//! A heap on disk is trusted after a reboot only if its header says `CLEAN` there. Clients may
//! outlive the bookkeeper, so the first to write takes that word back, on disk, before it does.
//!
//! A writer takes its lock and then reads the state. Whoever closes or retires the heap sets the
//! state, and then waits for the locks or takes them over. Both sides are sequentially consistent, so no write slips by.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use kv_heap::{AliveFlag, Doorbell};

use crate::{Error, Store};

pub(crate) const IN_USE: u64 = u64::from_le_bytes(*b"in use  ");
pub(crate) const CLOSING: u64 = u64::from_le_bytes(*b"closing ");
pub(crate) const CLEAN: u64 = u64::from_le_bytes(*b"clean   ");
pub(crate) const REOPENING: u64 = u64::from_le_bytes(*b"reopen  ");
pub(crate) const RETIRED: u64 = u64::from_le_bytes(*b"retired ");
pub(crate) const HEADER_PAGE: Range<usize> = 0..4096;

impl Store {
    pub(crate) fn has_valid_state(&self) -> bool {
        [IN_USE, CLOSING, CLEAN, REOPENING, RETIRED].contains(&self.header.state.load(SeqCst))
    }

    /// Tells clients to attach again. No write starts afterwards.
    pub fn retire(&self) {
        self.header.state.store(RETIRED, SeqCst);
    }

    #[inline]
    pub fn is_retired(&self) -> bool {
        // The states differ in their first four bytes, which take fewer instructions to compare.
        self.header.state.load(SeqCst) as u32 == RETIRED as u32
    }

    /// Raised while a bookkeeper watches over this heap's file.
    #[inline]
    pub fn keeper(&self) -> &AliveFlag {
        &self.header.keeper
    }

    /// A random number, drawn whenever a bookkeeper takes over.
    #[inline]
    pub fn keeper_id(&self) -> u64 {
        self.header.keeper_id.load(Relaxed)
    }

    /// Whether it has a backup, a slow tier or persistent memory, which only a bookkeeper can open.
    pub fn needs_bookkeeper(&self) -> bool {
        !self.is_plain() || self.geometry.shape.journaled
    }

    /// Whether a client has made the heap or taken it into service, and no bookkeeper has since.
    pub fn is_standalone(&self) -> bool {
        self.header.standalone_id.load(Relaxed) == self.keeper_id()
    }

    /// It has no effect if a bookkeeper has replaced this id meanwhile.
    pub fn mark_standalone(&self, keeper_id: u64) {
        self.header.standalone_id.store(keeper_id, Relaxed);
    }

    /// Rung when there may be work for the bookkeeper.
    pub fn doorbell(&self) -> &Doorbell {
        &self.header.doorbell
    }

    /// Call while holding a bucket, a lane or a cleaner's entry, before changing anything.
    #[inline]
    pub(crate) fn ensure_writable(&self) -> Result<(), Error> {
        if self.is_in_use() { Ok(()) } else { self.reopen() }
    }

    #[inline(always)]
    pub(crate) fn is_in_use(&self) -> bool {
        self.header.state.load(SeqCst) == IN_USE
    }

    #[cold]
    fn reopen(&self) -> Result<(), Error> {
        let state = &self.header.state;
        let unmark = |seen| (seen != RETIRED && seen != IN_USE).then_some(REOPENING);
        if state.fetch_update(SeqCst, SeqCst, unmark).is_ok() {
            self.heap.sync(HEADER_PAGE).map_err(|_| Error::Unsynced)?;
            let _ = state.compare_exchange(REOPENING, IN_USE, SeqCst, SeqCst);
        }
        if self.is_retired() { Err(Error::Retired) } else { Ok(()) }
    }
}
