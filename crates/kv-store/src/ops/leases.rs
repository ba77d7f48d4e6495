//! Missed values: who has the lease to compute one, and how long that takes.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use kv_heap::{Owner, host};

use crate::format::LeaseSet;
use crate::{Counter, Error, Store, ThreadCounters, Writer};

/// A timed miss is the key's tag, and then the low bits of its microsecond.
const TIME_MASK: u64 = (1 << 40) - 1;
/// A set that comes later than this is not taken for the answer to a miss.
const LONGEST_GAP_MICROS: u64 = 10_000_000;
/// One key in this many has its misses timed.
const TIMED_SHARE: u64 = 4;

/// What a caller that has missed a key is to do. The numbers are part of the control protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lease {
    Rebuild = 0,
    Wait = 1,
    ReadAgain = 2,
}

impl Store {
    fn lease_set(&self, hash: u64) -> &LeaseSet {
        &self.lease_sets[hash as usize % self.lease_sets.len()]
    }

    /// The word in which a miss of this key is timed, if it is.
    #[inline(always)]
    pub(super) fn stopwatch(&self, hash: u64) -> Option<&AtomicU64> {
        (self.header.times_misses.load(Relaxed) != 0 && hash.is_multiple_of(TIMED_SHARE))
            .then(|| &self.timed_misses[(hash >> 16) as usize % self.timed_misses.len()])
    }
}

#[cold]
pub(super) fn start_timing(stopwatch: &AtomicU64, hash: u64) {
    stopwatch.store(hash & !TIME_MASK | host::unix_micros() & TIME_MASK, Relaxed);
}

#[cold]
pub(super) fn stop_timing(stopwatch: &AtomicU64, hash: u64, counters: ThreadCounters<'_>) {
    let started = stopwatch.load(Relaxed);
    let micros = host::unix_micros().wrapping_sub(started) & TIME_MASK;
    if (started ^ hash) & !TIME_MASK == 0 && micros < LONGEST_GAP_MICROS {
        stopwatch.store(0, Relaxed);
        counters.count(Counter::TimedMisses);
        counters.add(Counter::TimedMissNanos, 1000 * micros as i64);
    }
}

impl Writer<'_> {
    /// A lease ends with [`Writer::end_lease`], with its owner's death, or after `longest`.
    pub fn take_lease(&self, key: &[u8], longest: Duration) -> Result<Lease, Error> {
        let (store, hash) = (self.store, self.store.key(key)?.hash);
        let (set, now) = (store.lease_set(hash), store.clock.millis());
        let holder = |index: usize| {
            let entry = &set.entries[index];
            Owner::from_bits(entry.owner.load(SeqCst)).filter(|_| entry.until.load(Relaxed) >= now)
        };
        let is_taken = |index| holder(index).is_some_and(|owner| !store.liveness.is_dead(owner));
        let places = || 0..set.entries.len();
        let must_wait = || {
            places().any(|index| set.entries[index].hash.load(Relaxed) == hash && is_taken(index))
        };
        // Waiters ask again and again, so they keep off the lock.
        if must_wait() {
            return Ok(Lease::Wait);
        }
        let _guard = self.wait_for(&set.lock)?;
        if must_wait() {
            return Ok(Lease::Wait);
        } else if store.reader(()).head(key)?.is_some() {
            return Ok(Lease::ReadAgain);
        }
        // In a full set the caller computes without a lease. That costs work, but blocks nobody.
        let free = places().find(|&index| holder(index).is_none());
        if let Some(index) = free.or_else(|| places().find(|&index| !is_taken(index))) {
            let entry = &set.entries[index];
            entry.owner.store(0, SeqCst);
            entry.hash.store(hash, Relaxed);
            entry.until.store(now.saturating_add(longest.as_millis() as u64), Relaxed);
            entry.owner.store(self.owner.bits(), SeqCst);
        }
        Ok(Lease::Rebuild)
    }

    pub fn end_lease(&self, key: &[u8]) -> Result<(), Error> {
        let hash = self.store.key(key)?.hash;
        let entries = self.store.lease_set(hash).entries.iter();
        for entry in entries.filter(|entry| entry.hash.load(Relaxed) == hash) {
            let _ = entry.owner.compare_exchange(self.owner.bits(), 0, SeqCst, Relaxed);
        }
        Ok(())
    }

    /// Counts what one miss has cost.
    pub fn report_cost(&self, nanos: u64) {
        self.counters.count(Counter::Rebuilds);
        self.counters.add(Counter::RebuildNanos, nanos.min(1 << 50) as i64);
    }
}
