//! A lock between processes that outlives its holder.
//!
//! The word is `owner << 1`, or zero when free. It is taken from a dead owner, and never from a
//! living one. So it suits things of which there are many, where a held one can be passed over.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::sync::{self, AtomicU64};
use crate::{Liveness, Owner};

#[derive(Default)]
#[repr(transparent)]
pub struct Lock(AtomicU64);

#[must_use]
pub struct Guard<'a> {
    lock: &'a Lock,
    inherited: bool,
}

impl Lock {
    #[inline]
    pub fn try_lock(&self, owner: Owner) -> Option<Guard<'_>> {
        self.replace(0, owner.bits() << 1)
    }

    /// A cheap look, which spares the holder's cache line.
    #[inline]
    pub fn seems_free(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    /// Takes the lock if it is free or its holder is dead. A held lock costs a system call.
    pub fn try_inherit(&self, owner: Owner, liveness: &dyn Liveness) -> Option<Guard<'_>> {
        let seen = self.0.load(Relaxed);
        if Owner::from_bits(seen >> 1).is_some_and(|holder| !liveness.is_dead(holder)) {
            return None;
        }
        self.replace(seen, owner.bits() << 1)
    }

    /// The load pairs with the exchange in `replace`. It is sequentially consistent for callers that
    /// set a flag and then look for holders, who lock and then read the flag.
    #[inline]
    pub fn holder(&self) -> Option<Owner> {
        Owner::from_bits(self.0.load(SeqCst) >> 1)
    }

    #[inline]
    fn replace(&self, seen: u64, mine: u64) -> Option<Guard<'_>> {
        // Pairs with the store that released the lock.
        self.0.compare_exchange(seen, mine, SeqCst, Relaxed).ok()?;
        Some(Guard { lock: self, inherited: seen != 0 })
    }
}

impl Guard<'_> {
    /// Whether the previous holder died, so that its work may be half done.
    #[inline]
    pub fn inherited(&self) -> bool {
        self.inherited
    }
}

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        // We never wait for this lock. A 0.1 client that does finds it free at its next poll.
        sync::clear(&self.lock.0);
    }
}
