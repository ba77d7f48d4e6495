//! How much an elastic cache may hold: it shrinks at once, and grows only after a calm.

use std::time::{Duration, Instant};

use crate::memory::Reading;

/// Shares of time in which tasks waited for memory.
const MILD_STALL: f64 = 0.1;
const SHARP_STALL: f64 = 0.4;
const SHORTEST_CALM: Duration = Duration::from_secs(1);
const LONGEST_CALM: Duration = Duration::from_secs(32);

#[derive(Default)]
pub struct Elastic {
    total: Option<usize>,
    is_urgent: bool,
    pressed_at: Option<Instant>,
    calm: Duration,
}

impl Elastic {
    /// Returns the total, and whether it must be reached at any cost.
    pub fn step(&mut self, now: Instant, held: usize, reading: &Reading) -> (usize, bool) {
        let Reading { spare, headroom, stall } = *reading;
        let leaving = |margin: i64| held.saturating_add_signed((spare - margin) as isize);
        let is_sharp = spare < -headroom / 8 || stall > SHARP_STALL;
        let quiet_for = self.pressed_at.map_or(Duration::MAX, |then| now - then);
        let mut total = self.total.unwrap_or(held);
        if spare < 0 || stall > MILD_STALL {
            // Pressure that comes back soon after we have grown asks for a longer wait.
            if quiet_for > self.calm {
                let is_relapse = quiet_for < 4 * self.calm;
                self.calm =
                    if is_relapse { LONGEST_CALM.min(2 * self.calm) } else { SHORTEST_CALM };
            }
            let stall_cut =
                if stall > MILD_STALL { held / if is_sharp { 8 } else { 32 } } else { 0 };
            total =
                total.min(leaving(headroom / if is_sharp { 2 } else { 4 })).min(held - stall_cut);
            self.pressed_at = Some(now);
        } else if quiet_for > self.calm && spare > headroom / 4 {
            total = leaving(headroom / 8);
        } else {
            total = total.min(leaving(0));
        }
        self.is_urgent = is_sharp || self.is_urgent && held > total && quiet_for < SHORTEST_CALM;
        self.total = Some(total);
        (total, self.is_urgent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Follows a neighbour's use of 1000 units, with a tick of 100 ms, and returns the totals.
    fn follow(neighbour: impl Iterator<Item = (i64, f64)>) -> Vec<(usize, bool)> {
        let (mut elastic, mut held, start) = (Elastic::default(), 0, Instant::now());
        let step = |(tick, (used, stall)): (usize, (i64, f64))| {
            let reading = Reading { spare: 900 - used - held as i64, headroom: 100, stall };
            let decision =
                elastic.step(start + Duration::from_millis(100 * tick as u64), held, &reading);
            held = decision.0;
            decision
        };
        neighbour.enumerate().map(step).collect()
    }

    #[test]
    fn it_yields_at_once_and_returns_after_a_calm() {
        let totals = follow([0, 18, 700].into_iter().chain([0; 12]).map(|used| (used, 0.0)));
        assert_eq!(totals[..4], [(888, false), (857, false), (150, true), (150, false)]);
        assert_eq!(totals[12..14], [(150, false), (888, false)]);
    }

    #[test]
    fn stalls_shrink_it_though_memory_seems_free() {
        assert_eq!(
            follow([0.0, 0.2, 0.5].into_iter().map(|stall| (0, stall))),
            [(888, false), (861, false), (754, true)]
        );
    }

    #[test]
    fn neither_noise_nor_a_pulsing_neighbour_makes_it_swing() {
        let changes = |totals: Vec<(usize, bool)>| {
            totals.windows(2).filter(|pair| pair[0].0 != pair[1].0).count()
        };
        assert_eq!(changes(follow((0..600).map(|tick| (tick % 10, 0.0)))), 0);
        let hundred_pulses = (0..3000).map(|tick| (if tick % 30 == 5 { 500 } else { 0 }, 0.0));
        assert!(changes(follow(hundred_pulses)) < 30);
    }
}
