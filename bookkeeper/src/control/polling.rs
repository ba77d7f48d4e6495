//! When a link's thread polls the client's mailbox, and when it leaves calls to the socket.
//!
//! Polling pays only while the client runs on another CPU and calls often. Otherwise it takes time
//! from others, or from a quota. So each link has an allowance: calls in the mailbox add what the
//! socket would have cost, and waiting spends it. That needs no knowledge of CPUs, quotas or load.

use std::time::Duration;

/// The longest wait for one call. It must outlast a client's waking from a call over the socket.
pub const LONGEST_WAIT: Duration = Duration::from_micros(50);
/// The CPU time that a call saves by not taking the socket, on a fast machine.
const SAVING: Duration = Duration::from_micros(10);
/// What a call over the socket adds, so that polling is tried again after 200 of them.
const TRICKLE: Duration = Duration::from_nanos(250);
const LARGEST_ALLOWANCE: Duration = Duration::from_millis(1);
/// A call that comes later than this after an answer is no sign of more. Two wake-ups count in it.
const LONGEST_PAUSE: Duration = Duration::from_micros(200);

/// How much longer a link may poll in vain.
pub struct Allowance(Duration);

impl Allowance {
    pub fn new() -> Self {
        Self(2 * LONGEST_WAIT)
    }

    /// Whether to poll after a call that came over the socket, this long after the last answer.
    pub fn begins_polling(&mut self, pause: Duration) -> bool {
        self.add(TRICKLE);
        pause <= LONGEST_PAUSE && self.0 >= LONGEST_WAIT
    }

    /// Whether to go on after a call that was answered in the mailbox.
    pub fn goes_on_polling(&mut self, waited: Duration) -> bool {
        self.add(SAVING);
        // Any more than that was spent off the CPU.
        self.0 = self.0.saturating_sub(waited.min(LONGEST_WAIT));
        !self.0.is_zero()
    }

    /// No call came, or the client waited for its answer in vain.
    pub fn count_failure(&mut self) {
        self.0 = self.0.saturating_sub(LONGEST_WAIT);
    }

    fn add(&mut self, time: Duration) {
        self.0 = (self.0 + time).min(LARGEST_ALLOWANCE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CALLS: u32 = 10_000;

    /// Plays calls with these pauses, of which polling catches those within `reach`. Returns how
    /// many it caught, and how long it took.
    fn play(pause_micros: impl Fn(u32) -> u64, reach: Duration) -> (u32, Duration) {
        let (mut allowance, mut is_polling) = (Allowance::new(), false);
        let (mut caught, mut spent) = (0, Duration::ZERO);
        for pause in (0..CALLS).map(pause_micros).map(Duration::from_micros) {
            if is_polling && pause <= reach {
                (caught, spent) = (caught + 1, spent + pause);
                is_polling = allowance.goes_on_polling(pause);
                continue;
            }
            if is_polling {
                spent += LONGEST_WAIT;
                allowance.count_failure();
            }
            is_polling = allowance.begins_polling(pause);
        }
        (caught, spent)
    }

    #[test]
    fn a_busy_client_keeps_its_mailbox_even_between_bursts() {
        assert_eq!(play(|_| 2, LONGEST_WAIT).0, CALLS - 1);
        let bursts = |call| if call % 100 == 0 { 1_000_000 } else { 2 };
        assert_eq!(play(bursts, LONGEST_WAIT).0, CALLS / 100 * 98);
    }

    #[test]
    fn a_client_that_calls_seldom_is_never_polled() {
        assert_eq!(play(|_| 1000, LONGEST_WAIT), (0, Duration::ZERO));
    }

    #[test]
    fn polling_costs_little_more_than_it_saves_whatever_the_client_does() {
        for reach in [Duration::ZERO, LONGEST_WAIT] {
            for (pause, period) in (1..250).step_by(4).zip((1..8).cycle()) {
                let (caught, spent) =
                    play(|call| if call % period == 0 { pause } else { 1 }, reach);
                let bound = SAVING * caught + 2 * TRICKLE * CALLS;
                assert!(spent <= bound, "{spent:?} with a pause of {pause} in {period} calls");
            }
        }
    }

    #[test]
    fn polling_is_taken_up_again_after_hard_times() {
        let (caught, _) = play(|call| if call < CALLS / 2 { 100 } else { 2 }, LONGEST_WAIT);
        assert!(caught >= CALLS / 2 - 201, "{caught}");
    }
}
