//! Flushing, which commits with one exchange of the header's flush word.

use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::Committer;
use crate::crash::{self, Point};
use crate::error::MAX_ATTEMPTS;
use crate::{Error, FlushState};

impl Committer<'_> {
    /// Removes every item from the second `when` on. It replaces a flush that has yet to fire.
    pub fn flush(&self, when: u32) -> Result<(), Error> {
        let store = self.store;
        // Every round of the backup records the flush word, so any note will do.
        let _note = self.note_patiently(0)?;
        for _ in 0..MAX_ATTEMPTS {
            store.ensure_writable()?;
            self.settle_flush()?;
            let seen = store.flush_state();
            let word = if when <= store.now() {
                self.next_floor(seen)?
            } else {
                seen.floor() | u64::from(when)
            };
            if store.has_fired(seen) || !self.replace_flush(seen, word) {
                continue;
            }
            // The flush that we replaced came due meanwhile, and readers may have seen that.
            if store.has_fired(seen) {
                let (now, pending) = (store.flush_state(), word & u64::from(u32::MAX));
                self.replace_flush(now, self.next_floor(now)? | pending);
            }
            // No lock is held, so a shutdown may have missed this write.
            return store.ensure_writable();
        }
        Err(Error::Contended)
    }

    /// Carries out a delayed flush that has fired, so that later writes escape it. The result has
    /// nothing pending: it is the state that one attempt at a write goes by.
    #[inline(always)]
    pub fn settle_flush(&self) -> Result<FlushState, Error> {
        let flush = self.store.flush_state();
        if flush.pending().is_some() { self.settle_pending(flush) } else { Ok(flush) }
    }

    #[cold]
    fn settle_pending(&self, mut flush: FlushState) -> Result<FlushState, Error> {
        for _ in 0..MAX_ATTEMPTS {
            if !self.store.has_fired(flush) {
                return Ok(FlushState(flush.floor()));
            }
            self.replace_flush(flush, self.next_floor(flush)?);
            flush = self.store.flush_state();
        }
        Err(Error::Contended)
    }

    /// Two eras above every token, so that writes already under way stay below it too.
    fn next_floor(&self, flush: FlushState) -> Result<u64, Error> {
        let index = &self.store.index;
        let tokens = index.bucket_ids().map(|id| index.lock(id).counter());
        let highest = FlushState(tokens.fold(flush.floor(), u64::max));
        highest.floor().checked_add(2 << 32).ok_or(Error::Damaged)
    }

    fn replace_flush(&self, seen: FlushState, new: u64) -> bool {
        let (store, word) = (self.store, &self.store.header.flush);
        crash::at(Point::FlushPrepared);
        // Pairs with the load in `flush_state`, and with earlier flushes.
        let replaced = word.compare_exchange(seen.0, new, AcqRel, Relaxed).is_ok();
        store.persist(word);
        store.doorbell().ring();
        replaced
    }
}
