//! Flushing raises the lowest cas token that counts. The cleaner collects the items later.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use crate::crash::{self, Point};
use crate::error::MAX_ATTEMPTS;
use crate::log::Record;
use crate::{Counter, Error, Expiry, Store, Writer};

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

impl Store {
    #[inline]
    pub fn flush_state(&self) -> FlushState {
        FlushState(self.header.flush.load(Acquire))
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

    /// Zero never passes.
    #[inline]
    pub(crate) fn has_passed(&self, second: u32) -> bool {
        second != 0 && second <= self.now()
    }

    #[inline]
    pub(super) fn has_fired(&self, flush: FlushState) -> bool {
        flush.pending().is_some_and(|when| self.has_passed(when))
    }

    /// Carries out a delayed flush that has fired, so that later writes escape it. The result has
    /// nothing pending: it is the state that one attempt at a write goes by.
    #[inline]
    pub(crate) fn settle_flush(&self) -> Result<FlushState, Error> {
        let mut flush = self.flush_state();
        if self.has_fired(flush) {
            flush = self.settle_fired(flush)?;
        }
        Ok(FlushState(flush.floor()))
    }

    #[cold]
    fn settle_fired(&self, mut flush: FlushState) -> Result<FlushState, Error> {
        for _ in 0..MAX_ATTEMPTS {
            self.replace_flush(flush, self.next_floor(flush)?);
            flush = self.flush_state();
            if !self.has_fired(flush) {
                return Ok(flush);
            }
        }
        Err(Error::Contended)
    }

    /// Two eras above every token, so that writes already under way stay below it too.
    fn next_floor(&self, flush: FlushState) -> Result<u64, Error> {
        let tokens = self.bucket_ids().map(|id| self.index.last_cas(id).load(Relaxed));
        let highest = FlushState(tokens.fold(flush.floor(), u64::max));
        highest.floor().checked_add(2 << 32).ok_or(Error::Damaged)
    }

    fn replace_flush(&self, seen: FlushState, word: u64) -> bool {
        crash::at(Point::FlushPrepared);
        let replaced = self.header.flush.compare_exchange(seen.0, word, SeqCst, SeqCst).is_ok();
        self.persist(&self.header.flush);
        self.doorbell().ring();
        replaced
    }
}

impl Writer<'_> {
    /// Removes every item, now or at the given time. It replaces a flush that has yet to fire.
    pub fn flush(&self, when: Expiry) -> Result<(), Error> {
        let store = self.store;
        let when = when.resolve(&store.clock);
        self.admit()?;
        // Every round records the flush word, so any note will do.
        let _note = self.note(0, 0)?;
        for _ in 0..MAX_ATTEMPTS {
            store.ensure_writable()?;
            store.settle_flush()?;
            let seen = store.flush_state();
            let word = if when <= store.now() {
                store.next_floor(seen)?
            } else {
                seen.floor() | u64::from(when)
            };
            if !store.has_fired(seen) && store.replace_flush(seen, word) {
                // The flush that we replaced came due meanwhile, and readers may have seen that.
                if store.has_fired(seen) {
                    let (now, pending) = (store.flush_state(), word & u64::from(u32::MAX));
                    store.replace_flush(now, store.next_floor(now)? | pending);
                }
                self.counters.count(Counter::Flushes);
                // No lock is held, so a shutdown may have missed this write.
                return store.ensure_writable();
            }
        }
        Err(Error::Contended)
    }
}
