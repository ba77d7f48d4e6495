use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, fence};
use std::time::Duration;

use crate::futex;

const ASLEEP: u64 = 1;
/// Stays if the ringer dies before its system call, so that the next one makes it.
const RINGING: u64 = 2;

/// Wakes an idle process. Ringing costs no system call unless it is asleep.
#[repr(transparent)]
pub struct Doorbell(AtomicU64);

impl Doorbell {
    /// Call after the change that the sleeper should see.
    pub fn ring(&self) {
        fence(SeqCst);
        self.nudge();
    }

    /// A cheaper ring, which somebody who is just falling asleep may miss.
    #[inline]
    pub fn nudge(&self) {
        if self.0.load(SeqCst) != 0 {
            self.ring_loudly();
        }
    }

    /// Sleeps until a ring, or for as long as `last_look` says. A change that `last_look` does not
    /// see is sure to ring. Returns whether it rang.
    pub fn sleep(&self, last_look: impl FnOnce() -> Duration) -> bool {
        self.0.store(ASLEEP, SeqCst);
        fence(SeqCst);
        futex::wait_on_low_half(&self.0, ASLEEP, last_look());
        self.0.swap(0, SeqCst) != ASLEEP
    }

    /// Whether somebody sleeps, and nobody has rung.
    pub fn is_quiet(&self) -> bool {
        self.0.load(SeqCst) == ASLEEP
    }

    /// Wakes the sleeper even if the word has been damaged.
    pub fn ring_loudly(&self) {
        self.0.store(RINGING, SeqCst);
        futex::wake(&self.0, i32::MAX);
        let _ = self.0.compare_exchange(RINGING, 0, SeqCst, SeqCst);
    }
}
