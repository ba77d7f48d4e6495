use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::futex;

/// A number that any process can wait to see change.
#[repr(transparent)]
pub struct Waitable(AtomicU64);

impl Waitable {
    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub fn set(&self, number: u64) {
        self.0.store(number, SeqCst);
        futex::wake(&self.0, i32::MAX);
    }

    /// May return early.
    pub fn wait_for_change(&self, seen: u64, timeout: Duration) {
        futex::wait_on_low_half(&self.0, seen, timeout);
    }
}
