//! Timing the gap between a miss and the set that follows it, which is what the miss has cost.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use kv_heap::host;

use crate::{Counter, Store, ThreadCounters};

/// A timed miss is the key's tag, and then the low bits of its microsecond.
const TIME_MASK: u64 = (1 << 40) - 1;
/// A set that comes later than this is not taken for the answer to a miss.
const LONGEST_GAP_MICROS: u64 = 10_000_000;
/// One key in this many has its misses timed.
const TIMED_SHARE: u64 = 4;

impl Store {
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
