use crate::format::LINE_BYTES;
use crate::{Counter, Journal, Settings, Store};

/// The heap's statistics at about one moment.
#[derive(Clone, Debug)]
pub struct Stats {
    counts: [u64; Counter::ALL.len()],
    pub settings: Settings,
    pub heap_bytes: u64,
    pub index_bytes: u64,
    pub segment_bytes: u64,
    pub segments: u64,
    pub free_segments: u64,
    backup: Option<[(&'static str, u64); 6]>,
}

impl Stats {
    pub fn count(&self, counter: Counter) -> u64 {
        self.counts[counter as usize]
    }

    /// Whether the figure of this name can go down, as opposed to counting events.
    pub fn is_gauge(name: &str) -> bool {
        let counts = |counter: &Counter| counter.name() == name;
        matches!(name, "curr_items" | "bytes")
            || !(name.starts_with("cmd_") || Counter::ALL.iter().any(counts))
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
            ("item_size_max", self.settings.max_value_bytes as u64),
            ("evictions_enabled", self.settings.evict.into()),
            ("hash_bytes", self.index_bytes),
            ("segment_bytes", self.segment_bytes),
            ("segments", self.segments),
            ("free_segments", self.free_segments),
        ];
        let counters = Counter::ALL.iter().map(|&counter| (counter.name(), self.count(counter)));
        commands.into_iter().chain(counters).chain(sizes).chain(self.backup.into_iter().flatten())
    }
}

impl Store {
    /// Changes as clients fill segments.
    pub fn activity(&self) -> u64 {
        self.header.opened.load(std::sync::atomic::Ordering::Relaxed)
    }

    pub fn stats(&self) -> Stats {
        let mut counts = std::array::from_fn(|index| self.total(Counter::ALL[index]));
        // A gauge can dip below zero while a call is under way, or after one was cut short.
        for gauge in [Counter::Items, Counter::Bytes] {
            counts[gauge as usize] = (counts[gauge as usize] as i64).max(0) as u64;
        }
        let index_lines: usize =
            self.bucket_ids().filter_map(|id| self.table(id)).map(|table| table.len()).sum();
        Stats {
            counts,
            settings: self.settings(),
            heap_bytes: self.geometry.heap_bytes as u64,
            index_bytes: (index_lines * LINE_BYTES) as u64,
            segment_bytes: self.geometry.segment_bytes() as u64,
            segments: self.geometry.segments() as u64,
            free_segments: self.free_segments() as u64,
            backup: self.journal().map(Journal::named_figures),
        }
    }
}
