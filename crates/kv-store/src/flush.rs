//! When an item stops counting. A flush raises the lowest cas token that counts, and the cleaner
//! collects the items later.

use std::sync::atomic::Ordering::Acquire;

use crate::Store;
use crate::format::Header;
use crate::log::Record;

/// A copy of the header's flush word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlushState(pub u64);

/// Why an entry that is still in the index does not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gone {
    Expired,
    Flushed,
}

impl FlushState {
    pub fn era(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// The lowest cas token that has not been flushed.
    #[inline]
    pub fn floor(self) -> u64 {
        self.0 >> 32 << 32
    }

    /// The second at which a delayed flush fires.
    #[inline]
    pub fn pending(self) -> Option<u32> {
        Some(self.0 as u32).filter(|&when| when != 0)
    }
}

impl Header {
    #[inline]
    pub fn flush_state(&self) -> FlushState {
        // Pairs with the exchange in `commit::flush`.
        FlushState(self.flush.load(Acquire))
    }
}

impl Store {
    #[inline]
    pub fn flush_state(&self) -> FlushState {
        self.header.flush_state()
    }

    /// Reads the clock only if it matters.
    #[inline(always)]
    pub(crate) fn gone(&self, record: &Record, flush: FlushState) -> Option<Gone> {
        if record.cas < flush.floor() || self.has_fired(flush) {
            Some(Gone::Flushed)
        } else {
            self.has_passed(record.expires()).then_some(Gone::Expired)
        }
    }

    /// The usual case of [`Store::gone`]. It is `None` also while a flush is pending.
    #[inline(always)]
    pub(crate) fn expiry_if_counting(&self, record: &Record, flush: FlushState) -> Option<u32> {
        if flush.pending().is_some() || record.cas < flush.floor() {
            return None;
        }
        if !record.has_expiry() {
            return Some(0);
        }
        // Reading the clock takes a call, and only this way should pay for saving registers.
        kv_heap::rarely();
        Some(record.expires()).filter(|&second| !self.has_passed(second))
    }

    /// Whether it is a placeholder that a computation may still replace.
    #[inline]
    pub(crate) fn is_awaited(&self, record: &Record) -> bool {
        record.is_placeholder()
            && record.cas >= self.flush_state().floor()
            && record.due() > self.now()
    }

    /// Zero never passes.
    #[inline(always)]
    pub(crate) fn has_passed(&self, second: u32) -> bool {
        second != 0 && second <= self.now()
    }

    #[inline(always)]
    pub(crate) fn has_fired(&self, flush: FlushState) -> bool {
        flush.pending().is_some_and(|when| self.has_passed(when))
    }
}
