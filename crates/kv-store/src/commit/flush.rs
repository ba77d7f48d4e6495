//! Flushing, which commits with one exchange of the header's flush word.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use kv_heap::host::Stopwatch;

use super::Committer;
use crate::crash::{self, Point};
use crate::error::MAX_ATTEMPTS;
use crate::{Error, FlushState};

/// No bucket issues an era's million tokens faster. A flush that took longer may have been overtaken
/// by tokens above its floor.
const ONE_ERA: Duration = Duration::from_millis(20);

impl Committer<'_> {
    /// Removes every item from the second `when` on. It replaces a flush that has yet to fire.
    pub fn flush(&self, when: u32) -> Result<(), Error> {
        let (store, mut may_repeat) = (self.store, true);
        // Every round of the backup records the flush word, so any note will do.
        let _note = self.note_patiently(0)?;
        for _ in 0..MAX_ATTEMPTS {
            store.ensure_writable()?;
            self.settle_flush()?;
            let (seen, began) = (store.flush_state(), Stopwatch::start());
            let is_now = when <= store.now();
            let word = if is_now { self.next_floor(seen)? } else { seen.floor() | u64::from(when) };
            if store.has_fired(seen) || !self.exchange_flush(seen, word) {
                continue;
            }
            // We look at once, since after either of these the flush is done a second time.
            let (was_stopped, is_in_use) = (began.elapsed() > ONE_ERA, store.is_in_use());
            self.publish_flush();
            // The flush that we replaced came due meanwhile, and readers may have seen that.
            if store.has_fired(seen) {
                let (now, pending) = (store.flush_state(), word & u64::from(u32::MAX));
                self.replace_flush(now, self.next_floor(now)? | pending);
            }
            if is_now
                && was_stopped
                && self.highest_token(seen) >= word
                && std::mem::take(&mut may_repeat)
            {
                continue;
            }
            // No lock is held, so a shutdown may have missed this write.
            return if is_in_use { Ok(()) } else { store.ensure_writable() };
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
        FlushState(self.highest_token(flush)).floor().checked_add(2 << 32).ok_or(Error::Damaged)
    }

    fn highest_token(&self, flush: FlushState) -> u64 {
        let index = &self.store.index;
        index.bucket_ids().map(|id| index.lock(id).counter()).fold(flush.floor(), u64::max)
    }

    fn replace_flush(&self, seen: FlushState, new: u64) {
        self.exchange_flush(seen, new);
        self.publish_flush();
    }

    fn exchange_flush(&self, seen: FlushState, new: u64) -> bool {
        crash::at(Point::FlushPrepared);
        // It pairs with the load in `flush_state`. With the header's state, it acts as a lock does.
        self.store.header.flush.compare_exchange(seen.0, new, SeqCst, Relaxed).is_ok()
    }

    fn publish_flush(&self) {
        self.store.persist(&self.store.header.flush);
        self.store.doorbell().ring();
    }
}
