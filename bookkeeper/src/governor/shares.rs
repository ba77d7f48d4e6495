//! Splitting the total among the pools.

/// One step of rebalancing moves this fraction of the total.
const STEPS: usize = 48;
/// Memory moves only to a pool that gains this many times as much.
const MARGIN: f64 = 1.25;

/// All sizes are in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Claim {
    pub share: usize,
    pub held: usize,
    /// With less, it would have to drop or move what it has.
    pub used: usize,
    /// The part of `needed` that it lends, while unused, to keep other pools' items.
    pub lendable: usize,
    /// Kept even if the total is too small.
    pub least: usize,
    /// Kept for as long as the total allows.
    pub needed: usize,
    /// More than this would lie idle.
    pub wanted: usize,
    pub most: usize,
    pub gain: f64,
    pub is_full: bool,
}

impl Claim {
    /// What it keeps for as long as no pool has to drop anything.
    pub fn harmless(&self) -> usize {
        let lean = self.needed - self.lendable;
        if self.used < lean { lean } else { self.used.max(self.needed) }
    }
}

/// Makes the shares add up to the total, as far as their bounds allow.
pub fn fit(claims: &mut [Claim], total: usize) {
    for claim in claims.iter_mut() {
        claim.share = claim.share.max(claim.needed).min(claim.most);
    }
    let sum = |claims: &[Claim]| claims.iter().map(|claim| claim.share).sum::<usize>();
    let floors: [fn(&Claim) -> usize; 5] = [
        |claim| claim.wanted.max(claim.used).max(claim.needed),
        |claim| claim.used.max(claim.needed),
        Claim::harmless,
        |claim| claim.needed,
        |claim| claim.least,
    ];
    for floor in floors {
        let spare: usize =
            claims.iter().map(|claim| claim.share.saturating_sub(floor(claim))).sum();
        let excess = sum(claims).saturating_sub(total).min(spare);
        if excess == 0 {
            continue;
        }
        for claim in claims.iter_mut() {
            let part = claim.share.saturating_sub(floor(claim)) as u128 * excess as u128;
            claim.share -= part.div_ceil(spare as u128) as usize;
        }
    }
    for _ in 0..claims.len() {
        let takers = claims.iter().filter(|claim| claim.share < claim.most).count();
        let each = total.saturating_sub(sum(claims)) / takers.max(1);
        for claim in claims.iter_mut() {
            claim.share = claim.most.min(claim.share + each);
        }
    }
}

/// Moves some memory to each full pool from the one that would miss it least, if that pays.
pub fn rebalance(claims: &mut [Claim], total: usize) {
    let mut order: Vec<_> = (0..claims.len()).collect();
    order.sort_by(|&a, &b| claims[b].gain.total_cmp(&claims[a].gain));
    for &to in &order {
        let (taker, step) = (claims[to], total / STEPS);
        if !taker.is_full || taker.held + step / 2 < taker.share {
            continue;
        }
        let idle = |giver: &Claim| giver.share.saturating_sub(giver.wanted.max(giver.needed));
        let spare = |giver: &Claim| giver.share.saturating_sub(giver.needed);
        let givers = || order.iter().rev().copied().filter(|&from| from != to);
        let is_worse = |giver: &Claim| spare(giver) > 0 && giver.gain * MARGIN < taker.gain;
        let offer = match givers().find(|&from| idle(&claims[from]) > step / 2) {
            Some(from) => Some((from, idle(&claims[from]).min(8 * step))),
            None => givers()
                .find(|&from| is_worse(&claims[from]))
                .map(|from| (from, spare(&claims[from]).min(step))),
        };
        if let Some((from, bytes)) = offer {
            // A pool that evicts from its slow tier has no use for more.
            let bytes = bytes.min(taker.most.min(taker.wanted).saturating_sub(taker.share));
            claims[from].share -= bytes;
            claims[to].share += bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CACHE: Claim = Claim {
        share: 1600,
        held: 0,
        used: 1600,
        lendable: 0,
        least: 100,
        needed: 100,
        wanted: 4800,
        most: 4800,
        gain: 0.0,
        is_full: true,
    };

    fn shares(claims: &[Claim]) -> Vec<usize> {
        claims.iter().map(|claim| claim.share).collect()
    }

    #[test]
    fn idle_memory_goes_first_then_a_caches_and_last_a_stores() {
        for (total, expected) in [
            (4000, [800, 1600, 1600]),
            (2200, [500, 100, 1600]),
            (0, [100; 3]),
            (9000, [1600, 3700, 3700]),
        ] {
            let idle = Claim { used: 100, wanted: 500, needed: 500, most: 1600, ..CACHE };
            let mut claims = [idle, CACHE, Claim { needed: 1600, ..CACHE }];
            fit(&mut claims, total);
            assert_eq!(shares(&claims), expected, "{total}");
        }
    }

    #[test]
    fn no_items_go_while_a_pool_has_memory_that_it_does_not_use() {
        for (total, expected) in [(2000, [1600, 400]), (1660, [1600, 60]), (1000, [950, 50])] {
            let mut claims = [CACHE, Claim { used: 20, lendable: 50, ..CACHE }];
            fit(&mut claims, total);
            assert_eq!(shares(&claims), expected, "{total}");
        }
    }

    #[test]
    fn a_pool_wins_no_more_than_it_can_fill() {
        let mut claims = [Claim { held: 1600, wanted: 1620, gain: 1.0, ..CACHE }, CACHE];
        rebalance(&mut claims, 3200);
        assert_eq!(shares(&claims), [1620, 1580]);
    }

    #[test]
    fn rebalancing_ends_where_gains_are_about_equal() {
        let mut claims = [CACHE; 3];
        for _ in 0..100 {
            for (claim, cost) in claims.iter_mut().zip([0.0, 1.0, 3.0]) {
                (claim.held, claim.gain) = (claim.share, cost / claim.share as f64);
            }
            rebalance(&mut claims, 4800);
        }
        let [useless, cheap, costly] = claims.map(|claim| claim.share);
        assert!(
            useless == 100 && cheap + costly == 4700 && (1000..1400).contains(&cheap),
            "{claims:?}"
        );
    }
}
