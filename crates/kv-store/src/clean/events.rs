//! Details of what this process's cleaners have done. They are kept here and not in the heap, whose
//! counters are few, and the bookkeeper does nearly all the cleaning.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// In the order of [`NAMES`].
#[derive(Clone, Copy)]
pub(super) enum Event {
    Scan,
    ItemScanned,
    ExpiredInScan,
    MovedToMain,
    MovedWithinMain,
    EvictedWithHeat,
    EvictedWithExpiry,
}

/// memcached's, for which a scan is a crawl and the main queue is "warm".
const NAMES: [&str; 7] = [
    "lru_crawler_starts",
    "crawler_items_checked",
    "crawler_reclaimed",
    "moves_to_warm",
    "moves_within_lru",
    "evicted_active",
    "evicted_nonzero",
];

/// Those of one pass.
#[derive(Default)]
pub(super) struct EventCounts([u32; NAMES.len()]);

impl EventCounts {
    #[inline]
    pub fn count_if(&mut self, event: Event, has_happened: bool) {
        self.0[event as usize] += u32::from(has_happened);
    }
}

#[derive(Default)]
pub(crate) struct CleaningTotals([AtomicU64; NAMES.len()]);

impl CleaningTotals {
    pub(super) fn add(&self, counts: EventCounts) {
        for (total, count) in self.0.iter().zip(counts.0).filter(|&(_, count)| count > 0) {
            total.fetch_add(count.into(), Relaxed);
        }
    }

    pub fn add_earlier(&self, earlier: &Self) {
        for (total, earlier) in self.0.iter().zip(&earlier.0) {
            total.fetch_add(earlier.load(Relaxed), Relaxed);
        }
    }

    pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.into_iter().zip(self.0.iter().map(|total| total.load(Relaxed)))
    }
}
