//! How much work a pool's cleaning threads have done, for the watchdog and the metrics.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::time::ClockId;

#[derive(Default)]
pub struct CleanerStats {
    pub rounds: AtomicU64,
    pub cpu_nanos: AtomicU64,
}

/// Adds one thread's CPU time to the pool's total.
pub struct CpuMeter<'a> {
    stats: &'a CleanerStats,
    counted: Cell<Duration>,
}

impl<'a> CpuMeter<'a> {
    pub fn new(stats: &'a CleanerStats) -> Self {
        Self { stats, counted: Cell::default() }
    }

    pub fn update(&self) {
        if let Ok(used) = ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from) {
            let since = used.saturating_sub(self.counted.replace(used));
            self.stats.cpu_nanos.fetch_add(since.as_nanos() as u64, Relaxed);
        }
    }
}
