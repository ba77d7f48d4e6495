//! How much work a pool's cleaning threads have done, for the watchdog and the metrics.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::time::ClockId;

#[derive(Default)]
pub struct Vitals {
    pub rounds: AtomicU64,
    pub cpu_nanos: AtomicU64,
}

/// Adds one thread's CPU time to the vitals.
pub struct Meter<'a> {
    vitals: &'a Vitals,
    counted: Cell<Duration>,
}

impl<'a> Meter<'a> {
    pub fn new(vitals: &'a Vitals) -> Self {
        Self { vitals, counted: Cell::default() }
    }

    pub fn read(&self) {
        if let Ok(used) = ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from) {
            let since = used.saturating_sub(self.counted.replace(used));
            self.vitals.cpu_nanos.fetch_add(since.as_nanos() as u64, Relaxed);
        }
    }
}
