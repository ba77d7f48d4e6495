//! What one more byte would save a pool.
//!
//! The ghosts of the latest evictions stand for a quarter more memory. Each return of one is a miss
//! that this memory would have spared.

use std::time::Duration;

use kv_store::Counter::{self, *};
use kv_store::Store;

const WATCHED: [Counter; 7] =
    [NearMisses, Evictions, TotalItems, Rebuilds, RebuildNanos, TimedMisses, TimedMissNanos];
/// The share of a pool's bytes that the near ghosts stand for.
const NEAR_SHARE: f64 = 0.9 / 4.0;
/// The weight of the latest period.
const SMOOTHING: f64 = 0.3;
const ASSUMED_MISS_SECONDS: f64 = 0.001;
/// Timed misses are used again after this many periods without a report.
const REPORT_PERIODS: u32 = 40;

#[derive(Default)]
pub struct Estimate {
    /// Seconds of rebuilding saved in each second, per byte.
    pub gain: f64,
    /// Whether it has evicted in the last period.
    pub is_full: bool,
    miss_seconds: Option<f64>,
    trusts_reports_for: u32,
    counts: Option<(u64, [u64; WATCHED.len()])>,
    bytes: f64,
}

/// In microseconds a second, per GiB.
pub fn shown(gain: f64) -> u64 {
    (gain * 1e6 * f64::from(1 << 30)) as u64
}

fn blend(old: f64, new: f64) -> f64 {
    old + SMOOTHING * (new - old)
}

impl Estimate {
    pub fn update(&mut self, store: &Store, period: Duration) {
        let (heap, now) = (store.superblock().id, WATCHED.map(|counter| store.total(counter)));
        let Some((earlier_heap, before)) = self.counts.replace((heap, now)) else { return };
        if earlier_heap != heap {
            return;
        }
        let [near, evictions, stored, reports, reported_nanos, timed, timed_nanos] =
            std::array::from_fn(|index| now[index].wrapping_sub(before[index]) as f64);
        self.trusts_reports_for =
            if reports > 0.0 { REPORT_PERIODS } else { self.trusts_reports_for.saturating_sub(1) };
        let (misses, nanos) = if self.trusts_reports_for > 0 {
            (reports, reported_nanos)
        } else {
            (timed, timed_nanos)
        };
        if misses > 0.0 {
            let seconds = nanos / misses / 1e9;
            self.miss_seconds = Some(self.miss_seconds.map_or(seconds, |old| blend(old, seconds)));
        }
        let bytes = (store.total(Bytes).cast_signed() as f64).max(1.0);
        let is_filling = stored > 0.0 && bytes > std::mem::replace(&mut self.bytes, bytes);
        self.is_full = evictions > 0.0;
        // While new memory fills, no ghosts are made, and those that there are say too little.
        if self.is_full || !is_filling {
            let saved =
                near * self.miss_seconds.unwrap_or(ASSUMED_MISS_SECONDS) / period.as_secs_f64();
            self.gain = blend(self.gain, saved / (NEAR_SHARE * bytes));
        }
    }
}
