//! Waiting, for times from microseconds to minutes.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The kernel lets a sleep run over by about this much.
const SHORTEST_SLEEP: Duration = Duration::from_micros(50);
const LONGEST_SLEEP: Duration = Duration::from_millis(20);

/// Tests make their reads in place of waiting.
pub trait Timer {
    fn elapsed(&self) -> Duration;
    /// Ends early once it is stopped.
    fn wait(&self, time: Duration);
    fn is_stopped(&self) -> bool;
}

pub struct RealTimer<'a> {
    began: Instant,
    stop: &'a AtomicBool,
}

impl<'a> RealTimer<'a> {
    pub fn until(stop: &'a AtomicBool) -> Self {
        Self { began: Instant::now(), stop }
    }
}

impl Timer for RealTimer<'_> {
    fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    fn wait(&self, time: Duration) {
        let end = Instant::now() + time;
        while let Some(left) = end.checked_duration_since(Instant::now())
            && !self.is_stopped()
        {
            if time < SHORTEST_SLEEP {
                std::hint::spin_loop();
            } else {
                std::thread::sleep(left.min(LONGEST_SLEEP));
            }
        }
    }

    fn is_stopped(&self) -> bool {
        self.stop.load(Relaxed)
    }
}
