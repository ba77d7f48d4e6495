//! An item's share of all reads, from trials that show only whether it was read at all.
//!
//! If each read picks the item with the chance `p`, a trial that spans `n` reads misses it with the
//! chance `exp(-p n)`. The estimate is the `p` that makes the outcomes most likely.

/// Trials of about one length.
#[derive(Clone, Copy, Default)]
struct Bin {
    trials: f64,
    reads: f64,
}

#[derive(Default)]
pub struct Evidence {
    /// The trials in which the item was read, by the logarithm of their length.
    seen: [Bin; 32],
    /// The length of all other trials together.
    unseen_reads: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    /// From 0 to 1.
    pub share: f64,
    /// The relative standard error. `None` if the item was read in every trial, so that the share is
    /// only a lower bound.
    pub error: Option<f64>,
}

impl Evidence {
    /// `reads` is how many reads of any item the trial spanned, and is at least one half.
    pub fn add(&mut self, reads: f64, was_seen: bool) {
        if was_seen {
            let bin = &mut self.seen[(reads.log2() as usize).min(31)];
            *bin = Bin { trials: bin.trials + 1.0, reads: bin.reads + reads };
        } else {
            self.unseen_reads += reads;
        }
    }

    /// `None` if the item was never seen.
    pub fn estimate(&self) -> Option<Estimate> {
        let bins: Vec<_> = self.seen.iter().filter(|bin| bin.trials > 0.0).collect();
        let sum = |term: &dyn Fn(f64) -> f64| -> f64 {
            bins.iter().map(|bin| bin.trials * term(bin.reads / bin.trials)).sum()
        };
        if bins.is_empty() {
            return None;
        }
        if self.unseen_reads == 0.0 {
            // With a lower share, some trial would most likely have missed it.
            let share = solve(|share| sum(&|reads| (-share * reads).exp()) > 0.7);
            return Some(Estimate { share, error: None });
        }
        let share =
            solve(|share| sum(&|reads| reads / (share * reads).exp_m1()) > self.unseen_reads);
        let information =
            sum(&|reads| (share * reads / 2.0 / (share * reads / 2.0).sinh()).powi(2));
        Some(Estimate { share, error: Some(information.max(1.0).sqrt().recip()) })
    }
}

/// The share at which `is_too_low` turns false.
fn solve(is_too_low: impl Fn(f64) -> bool) -> f64 {
    let (mut low, mut high) = (1e-15_f64, 1.0);
    for _ in 0..24 {
        let middle = (low * high).sqrt();
        if is_too_low(middle) { low = middle } else { high = middle }
    }
    high
}
