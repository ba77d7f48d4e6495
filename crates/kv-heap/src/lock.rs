//! A lock between processes that outlives its holder.
//!
//! The word is `owner << 1 | WAITERS`, or zero when free. It is taken from a dead owner, and never
//! from a living one.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use crate::host::Stopwatch;
use crate::sync::{self, AtomicU64};
use crate::{Life, Liveness, Owner};

const WAITERS: u64 = 1;
const SPINS: usize = if cfg!(loom) { 0 } else { 64 };
/// A death wakes nobody, so waiters look for one this often.
const POLL: Duration = Duration::from_millis(1);
/// How many times its timeout a waiter spends on a lock that keeps changing hands.
const BUSY_FACTOR: u32 = 10;

#[derive(Default)]
#[repr(transparent)]
pub struct Lock(AtomicU64);

/// Why a lock was not granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// A living owner kept it for too long.
    HeldBy(Owner),
    /// There is no telling whether this holder lives.
    Unverifiable(Owner),
}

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

    /// Waits for the lock, for at most `timeout` under any one holder.
    #[inline]
    pub fn lock(
        &self,
        owner: Owner,
        liveness: &dyn Liveness,
        timeout: Duration,
    ) -> Result<Guard<'_>, Refusal> {
        match self.try_lock(owner) {
            Some(guard) => Ok(guard),
            None => self.wait(owner, liveness, timeout),
        }
    }

    /// Takes the lock if it is free or its holder is dead. A held lock costs a system call.
    pub fn try_inherit(&self, owner: Owner, liveness: &dyn Liveness) -> Option<Guard<'_>> {
        let seen = self.0.load(Relaxed);
        if Owner::from_bits(seen >> 1).is_some_and(|holder| !liveness.is_dead(holder)) {
            return None;
        }
        self.replace(seen, owner.bits() << 1 | seen & WAITERS)
    }

    #[inline]
    pub fn holder(&self) -> Option<Owner> {
        Owner::from_bits(self.0.load(SeqCst) >> 1)
    }

    #[inline]
    fn replace(&self, seen: u64, mine: u64) -> Option<Guard<'_>> {
        self.0.compare_exchange(seen, mine, SeqCst, Relaxed).ok()?;
        Some(Guard { lock: self, inherited: seen != 0 })
    }

    #[cold]
    fn wait(
        &self,
        owner: Owner,
        liveness: &dyn Liveness,
        timeout: Duration,
    ) -> Result<Guard<'_>, Refusal> {
        for () in std::iter::repeat_n((), SPINS) {
            std::hint::spin_loop();
            if self.0.load(Relaxed) == 0
                && let Some(guard) = self.try_lock(owner)
            {
                return Ok(guard);
            }
        }
        // Others may be asleep behind us, and only the flag makes us wake the next.
        let mine = owner.bits() << 1 | WAITERS;
        let began = Stopwatch::start();
        let mut last_progress = began;
        loop {
            let seen = self.0.load(Relaxed);
            let Some(holder) = Owner::from_bits(seen >> 1) else {
                match self.replace(seen, mine) {
                    Some(guard) => return Ok(guard),
                    None => continue,
                }
            };
            let flagged = seen | WAITERS;
            let progressed = self.0.compare_exchange(seen, flagged, Relaxed, Relaxed).is_err()
                || (!timeout.is_zero() && sync::wait(&self.0, flagged, POLL));
            if progressed {
                last_progress = Stopwatch::start();
            } else {
                match liveness.life_of(holder) {
                    Life::Alive => {}
                    Life::Unknown => return Err(Refusal::Unverifiable(holder)),
                    Life::Dead => match self.replace(flagged, mine) {
                        Some(guard) => return Ok(guard),
                        None => continue,
                    },
                }
            }
            let out_of_time = last_progress.elapsed() > timeout
                || began.elapsed() > timeout.saturating_mul(BUSY_FACTOR);
            // If we were the ones who did not run, the holder may have left long ago.
            if out_of_time && self.holder() == Some(holder) {
                return Err(Refusal::HeldBy(holder));
            }
        }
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
        // A load and a store are cheaper than a swap. A waiter that slips in between the two
        // misses its wake-up, and finds the lock free at its next poll.
        let word = &self.lock.0;
        let had_waiters = word.load(Relaxed) & WAITERS != 0;
        sync::clear(word);
        if had_waiters {
            sync::wake_one(word);
        }
    }
}
