//! Whether a worker that wakes up takes the CPU from whoever has it.
//!
//! A client on this host often shares a CPU with the worker. If each request that it sends puts the
//! worker in its place, both pay two context switches a request. So a worker that is woken all the
//! time asks for `SCHED_BATCH`, under which it waits for its turn and then finds many requests. That
//! would add milliseconds behind a program that never sleeps, so one long wait ends it for a while.

use std::time::{Duration, Instant};

use libc::{SCHED_BATCH, SCHED_OTHER, c_int};

const SHORT_WAIT: Duration = Duration::from_micros(200);
const SHORT_WAITS_IN_A_ROW: u32 = 64;
/// A wait in this range may have been for the CPU. A longer one was for a request.
const LONG_WAIT: Duration = Duration::from_millis(1);
const IDLE_WAIT: Duration = Duration::from_millis(20);
/// The pause after a long wait, as a multiple of it. This bounds the share of time that is lost.
const PAUSE_FACTOR: u32 = 100;

/// Belongs to one thread.
pub struct Preemption {
    /// Not if the operator has chosen a policy, or a sandbox refuses ours.
    may_change: bool,
    load: Load,
}

struct Load {
    short_waits: u32,
    paused_until: Instant,
    is_batching: bool,
}

impl Preemption {
    pub fn new() -> Self {
        Self { may_change: policy_of(0) == SCHED_OTHER, load: Load::new(Instant::now()) }
    }

    /// Call after each wait for events that could sleep.
    pub fn note_wait(&mut self, began: Instant) {
        let was_batching = self.load.is_batching;
        self.load.note_wait(began, Instant::now());
        if self.may_change && self.load.is_batching != was_batching {
            self.may_change = set_policy(if was_batching { SCHED_OTHER } else { SCHED_BATCH });
        }
    }
}

impl Load {
    fn new(now: Instant) -> Self {
        Self { short_waits: 0, paused_until: now, is_batching: false }
    }

    fn note_wait(&mut self, began: Instant, now: Instant) {
        let waited = now - began;
        if waited < SHORT_WAIT {
            self.short_waits = self.short_waits.saturating_add(1);
        } else if waited > LONG_WAIT {
            self.short_waits = 0;
            if self.is_batching && waited < IDLE_WAIT {
                self.paused_until = now + waited * PAUSE_FACTOR;
            }
        }
        self.is_batching = self.short_waits >= SHORT_WAITS_IN_A_ROW && now >= self.paused_until;
    }
}

/// For a thread that a worker has started, and whose own threads would keep its policy for ever.
pub fn drop_inherited_policy() {
    if policy_of(0) == SCHED_BATCH && policy_of(std::process::id().cast_signed()) == SCHED_OTHER {
        set_policy(SCHED_OTHER);
    }
}

/// Zero is this thread.
fn policy_of(thread: libc::pid_t) -> c_int {
    // SAFETY: it has no preconditions.
    unsafe { libc::sched_getscheduler(thread) }
}

fn set_policy(policy: c_int) -> bool {
    // SAFETY: the parameters are plain numbers, for which zero is valid, and outlive the call.
    unsafe { libc::sched_setscheduler(0, policy, &std::mem::zeroed()) == 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays 100,000 waits, whose microseconds may depend on whether the worker is batching. Returns
    /// the share of the time that it was.
    fn share_batching(micros: impl Fn(bool) -> u64) -> f64 {
        let start = Instant::now();
        let (mut load, mut now, mut batching) = (Load::new(start), start, Duration::ZERO);
        for _ in 0..100_000 {
            let waited = Duration::from_micros(micros(load.is_batching));
            batching += waited * load.is_batching.into();
            load.note_wait(now, now + waited);
            now += waited;
        }
        batching.div_duration_f64(now - start)
    }

    #[test]
    fn only_a_busy_worker_batches_and_hardly_ever_behind_a_program_that_never_sleeps() {
        assert!(share_batching(|_| 20) > 0.99);
        assert_eq!(share_batching(|_| 500), 0.0);
        assert!(share_batching(|is_batching| if is_batching { 3000 } else { 50 }) < 0.011);
    }
}
