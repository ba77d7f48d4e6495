//! Applying a placement policy: setting the threshold, and moving the items that are out of place.

use std::time::{Duration, Instant};

use kv_store::{Counter, KeyList, Placement, Store, Tier, Writer};

/// How far the fast tier's share may be from its goal before the threshold is set anew.
const TOLERANCE: f64 = 0.01;
const SAMPLED_ITEMS: usize = 16_384;
/// For each hit in the slow tier, this many items are looked at for heat.
const ITEMS_PER_SLOW_HIT: u64 = 64;
const BUCKETS_PER_STEP: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PlacementPolicy {
    Hotness,
    /// Values of at least this size are slow.
    Threshold(usize),
    Ratio(u16, u16),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PlacementSpec {
    pub policy: PlacementPolicy,
    pub slow_index: bool,
    pub initial: usize,
    pub bounds: (usize, usize),
    pub period: Duration,
}

impl PlacementSpec {
    pub fn first_placement(&self) -> Placement {
        let threshold = match self.policy {
            PlacementPolicy::Hotness => u64::MAX,
            PlacementPolicy::Threshold(bytes) => Placement::rank(bytes, 0),
            PlacementPolicy::Ratio(..) => Placement::rank(self.initial, 0),
        };
        Placement {
            threshold,
            by_hotness: self.policy == PlacementPolicy::Hotness,
            slow_index: self.slow_index,
        }
    }
}

/// Moves the items that are in the wrong tier, a few buckets at a time.
pub struct TierMover<'a> {
    store: &'a Store,
    spec: PlacementSpec,
    placement: Placement,
    next_bucket: usize,
    /// How many buckets are still to be looked at.
    buckets_to_scan: usize,
    slow_hits: u64,
    checked_at: Instant,
}

impl<'a> TierMover<'a> {
    pub fn new(store: &'a Store, spec: PlacementSpec) -> Self {
        let placement = spec.first_placement();
        let buckets_to_scan =
            if store.placement() == placement { 0 } else { store.geometry().buckets };
        store.place(placement);
        let (slow_hits, checked_at) = (store.total(Counter::SlowHits), Instant::now());
        Self { store, spec, placement, next_bucket: 0, buckets_to_scan, slow_hits, checked_at }
    }

    /// Returns whether there is more to do at once.
    pub fn step(&mut self, writer: &Writer<'_>) -> bool {
        match self.spec.policy {
            PlacementPolicy::Hotness if self.buckets_to_scan == 0 => self.scan_after_slow_hits(),
            PlacementPolicy::Ratio(fast, slow) if self.checked_at.elapsed() >= self.spec.period => {
                self.adjust_threshold(f64::from(fast) / (f64::from(fast) + f64::from(slow)));
                self.checked_at = Instant::now();
            }
            _ => {}
        }
        // Again, in case it was damaged.
        self.store.place(self.placement);
        for _ in 0..self.buckets_to_scan.min(BUCKETS_PER_STEP) {
            if let Some(bucket) = self.store.bucket_id(self.next_bucket) {
                let _ = writer.rehome(bucket);
            }
            self.next_bucket = (self.next_bucket + 1) % self.store.geometry().buckets;
            self.buckets_to_scan -= 1;
        }
        self.buckets_to_scan > 0
    }

    fn scan_after_slow_hits(&mut self) {
        let (hits, buckets) =
            (self.store.total(Counter::SlowHits), self.store.geometry().buckets as u64);
        let items_per_bucket = (self.store.total(Counter::Items) / buckets).max(1);
        let buckets_to_scan =
            hits.wrapping_sub(self.slow_hits).saturating_mul(ITEMS_PER_SLOW_HIT) / items_per_bucket;
        if buckets_to_scan > 0 {
            (self.buckets_to_scan, self.slow_hits) = (buckets_to_scan.min(buckets) as usize, hits);
        }
    }

    /// Sets the threshold to the size below which the goal's share of all bytes lies.
    fn adjust_threshold(&mut self, goal: f64) {
        let [fast, slow] =
            [Tier::Fast, Tier::Slow].map(|tier| self.store.item_bytes_in(tier) as f64);
        if (fast - goal * (fast + slow)).abs() <= TOLERANCE * (fast + slow) {
            return;
        }
        let mut sample = self.sample();
        sample.sort_unstable();
        let mut left = goal * sample.iter().map(|&(_, bytes)| bytes as f64).sum::<f64>();
        let first_slow = sample.iter().find(|&&(_, bytes)| {
            left -= bytes as f64;
            left < 0.0
        });
        let Some(&(rank, _)) = first_slow else { return };
        let (least, most) = self.spec.bounds;
        let threshold = rank.clamp(Placement::rank(least, 0), Placement::rank(most, 0));
        if threshold != self.placement.threshold {
            self.placement.threshold = threshold;
            self.buckets_to_scan = self.store.geometry().buckets;
        }
    }

    /// The ranks and sizes of some items.
    fn sample(&self) -> Vec<(u64, usize)> {
        let (store, mut list, mut sample) = (self.store, KeyList::default(), Vec::new());
        let (buckets, first) = (store.geometry().buckets, rand::random::<u32>() as usize);
        for bucket in (0..buckets).filter_map(|step| store.bucket_id((first + step) % buckets)) {
            while store.reader(()).list(bucket, &mut list) == Ok(false) {
                list.grow();
            }
            sample.extend(list.iter().map(|(key, item)| {
                (Placement::rank(item.len, store.hash(key)), item.stored_bytes(key))
            }));
            if sample.len() >= SAMPLED_ITEMS {
                break;
            }
        }
        sample
    }
}
