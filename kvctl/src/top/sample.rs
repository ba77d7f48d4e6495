//! What happened between two looks at the heap.

use std::collections::HashMap;
use std::time::Instant;

use kv_heap::Owner;
use kv_store::{ClientInfo, Counter, SegmentUse, Stats, Store};

pub struct Sample {
    pub at: Instant,
    stats: Stats,
    blocks: Vec<(Option<Owner>, u64)>,
}

impl Sample {
    pub fn of(store: &Store) -> Self {
        Self { at: Instant::now(), stats: store.stats(), blocks: store.calls_by_block().collect() }
    }
}

pub struct Interval {
    before: Stats,
    pub stats: Stats,
    seconds: f64,
    pub calls_per_second: f64,
    /// With their calls a second, the busiest first.
    pub clients: Vec<(ClientInfo, f64)>,
    /// By use, and then the fullest first.
    pub segments: Vec<(SegmentUse, usize)>,
}

impl Interval {
    pub fn between(before: &Sample, after: &Sample, store: &Store) -> Self {
        let seconds = (after.at - before.at).as_secs_f64();
        let mut rates = HashMap::<_, f64>::new();
        for ((_, earlier), (owner, calls)) in before.blocks.iter().zip(&after.blocks) {
            *rates.entry(*owner).or_default() += calls.saturating_sub(*earlier) as f64 / seconds;
        }
        let rate_of = |owner| rates.get(&Some(owner)).copied().unwrap_or(0.0);
        let mut clients: Vec<_> =
            store.clients().map(|(owner, info)| (info, rate_of(owner))).collect();
        clients.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.pid.cmp(&b.0.pid)));
        let mut segments: Vec<_> = store.segment_uses().collect();
        segments.sort_by_key(|&(purpose, live)| (purpose, std::cmp::Reverse(live)));
        let (before, stats) = (before.stats.clone(), after.stats.clone());
        Self { before, stats, seconds, calls_per_second: rates.values().sum(), clients, segments }
    }

    pub fn rate(&self, counters: &[Counter]) -> f64 {
        let gained =
            |&counter| self.stats.count(counter).saturating_sub(self.before.count(counter)) as f64;
        counters.iter().map(gained).sum::<f64>() / self.seconds
    }
}
