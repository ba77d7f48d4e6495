use std::sync::atomic::Ordering::Relaxed;

use crate::format::LINE_BYTES;
use crate::{BlockId, Counter, Journal, Placement, Settings, Store, Tier};

const TIER_FIGURES: [&str; 5] =
    ["fast_hits", "fast_bytes", "slow_bytes", "slow_limit_bytes", "slow_threshold"];

/// The heap's statistics at about one moment.
#[derive(Clone, Debug)]
pub struct Stats {
    counts: [u64; Counter::ALL.len()],
    pub settings: Settings,
    pub heap_bytes: u64,
    pub held_bytes: u64,
    pub budget_bytes: u64,
    /// Microseconds of rebuilding a second that one more GiB would save, times the pool's weight.
    pub gain: u64,
    pub index_bytes: u64,
    pub segment_bytes: u64,
    pub segments: u64,
    pub free_segments: u64,
    is_synchronous: bool,
    /// Without their names, since it is copied several times on a client's stack.
    tiers: Option<[u64; TIER_FIGURES.len()]>,
    backup: Option<[u64; Journal::FIGURES.len()]>,
}

impl Stats {
    pub fn count(&self, counter: Counter) -> u64 {
        self.counts[counter as usize]
    }

    /// Whether the figure of this name can go down, as opposed to counting events.
    pub fn is_gauge(name: &str) -> bool {
        let counts = |counter: &Counter| counter.name() == name;
        matches!(name, "curr_items" | "bytes")
            || !(name.starts_with("cmd_") || name == "fast_hits" || Counter::ALL.iter().any(counts))
    }

    /// Every figure under its public name.
    pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let sum = |hits, misses| self.count(hits).wrapping_add(self.count(misses));
        let commands = [
            ("cmd_get", sum(Counter::GetHits, Counter::GetMisses)),
            ("cmd_touch", sum(Counter::TouchHits, Counter::TouchMisses)),
        ];
        let sizes = [
            ("limit_maxbytes", self.heap_bytes),
            ("held_bytes", self.held_bytes),
            ("budget_bytes", self.budget_bytes),
            ("marginal_gain", self.gain),
            ("persistent", self.is_synchronous.into()),
            ("item_size_max", self.settings.max_value_bytes as u64),
            ("evictions_enabled", self.settings.evict.into()),
            ("hash_bytes", self.index_bytes),
            ("segment_bytes", self.segment_bytes),
            ("segments", self.segments),
            ("free_segments", self.free_segments),
        ];
        let counters = Counter::ALL.iter().map(|&counter| (counter.name(), self.count(counter)));
        let extras = TIER_FIGURES
            .into_iter()
            .zip(self.tiers.into_iter().flatten())
            .chain(Journal::FIGURES.into_iter().zip(self.backup.into_iter().flatten()));
        commands.into_iter().chain(counters).chain(sizes).chain(extras)
    }
}

impl Store {
    /// Changes as clients fill segments.
    pub fn activity(&self) -> u64 {
        self.log.opened()
    }

    /// What this process's cleaners have done, under memcached's names.
    pub fn cleaning_figures(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.cleaning_totals.named()
    }

    /// Makes the counts of events go on from those of the heap that this one replaces.
    pub fn continue_counts_of(&self, earlier: &Self) {
        let counters = self.thread_counters(BlockId::SHARED);
        for &counter in Counter::ALL.iter().filter(|counter| !Stats::is_gauge(counter.name())) {
            counters.add(counter, earlier.total(counter).cast_signed());
        }
        self.cleaning_totals.add_earlier(&earlier.cleaning_totals);
        self.first_counting_heap.store(earlier.first_counting_heap(), Relaxed);
    }

    /// Counts from two heaps can be subtracted if this is the same for both.
    pub fn first_counting_heap(&self) -> u64 {
        self.first_counting_heap.load(Relaxed)
    }

    fn tier_figures(&self, counts: &[u64]) -> [u64; 5] {
        let [hits, slow_hits] =
            [Counter::GetHits, Counter::SlowHits].map(|counter| counts[counter as usize]);
        let threshold =
            Placement::len_of(self.placement().threshold).min(self.max_value_bytes() + 1);
        [
            hits.saturating_sub(slow_hits),
            self.item_bytes_in(Tier::Fast) as u64,
            self.item_bytes_in(Tier::Slow) as u64,
            self.geometry.shape.slow_bytes as u64,
            threshold as u64,
        ]
    }

    pub fn stats(&self) -> Stats {
        let mut counts = std::array::from_fn(|index| self.total(Counter::ALL[index]));
        // A gauge can dip below zero while a call is under way, or after one was cut short.
        for gauge in [Counter::Items, Counter::Bytes] {
            counts[gauge as usize] = (counts[gauge as usize] as i64).max(0) as u64;
        }
        let index_lines: usize = self.index.tables().map(|table| table.len()).sum();
        Stats {
            counts,
            settings: self.settings(),
            heap_bytes: self.geometry.heap_bytes as u64,
            index_bytes: (index_lines * LINE_BYTES) as u64,
            segment_bytes: self.geometry.segment_bytes() as u64,
            segments: self
                .log
                .tiers()
                .iter()
                .map(|&tier| self.log.held_segments(tier) as u64)
                .sum(),
            free_segments: self
                .log
                .tiers()
                .iter()
                .map(|&tier| self.log.free_segments(tier) as u64)
                .sum(),
            held_bytes: self.held_bytes() as u64,
            budget_bytes: self.header.budget.load(Relaxed),
            gain: self.header.gain.load(Relaxed),
            is_synchronous: self.heap.is_synchronous(),
            tiers: self.is_tiered().then(|| self.tier_figures(&counts)),
            backup: self.journal().map(Journal::shown_figures),
        }
    }
}
