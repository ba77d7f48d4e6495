//! How a reader learns that memory was reused while it was copying.
//!
//! The epoch counts the segments ever freed, and each segment is stamped with the epoch at which
//! it was last freed. A reader notes the epoch before it follows any reference, copies, and then
//! asks whether the segments it used have been freed since.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crate::sync::{AtomicU64, fence};

#[derive(Default)]
#[repr(transparent)]
pub struct Epoch(AtomicU64);

#[derive(Default)]
#[repr(transparent)]
pub struct FreedAt(AtomicU64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Snapshot(u64);

impl Snapshot {
    /// How many segments had been freed.
    #[inline]
    pub fn number(self) -> u64 {
        self.0
    }
}

impl FreedAt {
    /// It changes whenever the segment's memory is reused.
    pub fn number(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Epoch {
    /// The load pairs with the addition in `retire`, so we see the removals that came before it.
    #[inline]
    pub fn snapshot(&self) -> Snapshot {
        Snapshot(self.0.load(Acquire))
    }

    /// Whether nothing at all has been freed since `snapshot`, which confirms every read.
    #[inline(always)]
    pub fn is_still(&self, snapshot: Snapshot) -> bool {
        // Pairs with the fences in `retire` and `begin_reuse`: if we have read a byte that was
        // written after them, we now see the new epoch and the stamp.
        fence(Acquire);
        self.0.load(Relaxed) == snapshot.0
    }

    /// Whether everything read from a segment since `snapshot` is what its writer put there.
    /// The segment's stamp is only looked up if anything at all was freed meanwhile.
    #[inline(always)]
    pub fn confirms<'a>(&self, snapshot: Snapshot, stamp: impl FnOnce() -> &'a FreedAt) -> bool {
        self.is_still(snapshot) || stamp().0.load(Relaxed) <= snapshot.0
    }

    /// Call once nothing refers to the segment any more, and before anyone may write to it.
    /// `advanced` runs before the stamp is written.
    pub fn retire(&self, stamp: &FreedAt, advanced: impl FnOnce()) {
        // These pair with `snapshot`, `is_behind` and `is_still`, in this order.
        let now = self.0.fetch_add(1, AcqRel).wrapping_add(1);
        advanced();
        stamp.0.store(now, Release);
        fence(Release);
    }

    /// Call after taking a freed segment, and before writing to it.
    pub fn begin_reuse() {
        // It extends the fence in `retire` to our own writes.
        fence(AcqRel);
    }

    /// Whether the stamp lies in the future, which only damage can cause.
    pub fn is_behind(&self, stamp: &FreedAt) -> bool {
        // Pairs with the store in `retire`, so the epoch that we read is no older than the stamp.
        stamp.0.load(Acquire) > self.0.load(Relaxed)
    }
}
