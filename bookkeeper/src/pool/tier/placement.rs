//! Applying a placement policy: setting the threshold, and moving the items that are out of place.

use std::time::{Duration, Instant};

use kv_store::{Counter, KeyList, Placement, Store, Tier, Writer};

/// How far the fast tier's share may be from its goal before the threshold is set anew.
const TOLERANCE: f64 = 0.01;
const LEAST_SAMPLED_ITEMS: usize = 16_384;
/// A sample grows up to this while its items' mean size is not that of all items.
const MOST_SAMPLED_ITEMS: usize = 8 * LEAST_SAMPLED_ITEMS;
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

    /// For the items of this heap. A ratio goes on from the threshold that it had reached.
    pub fn placement_after(&self, store: &Store) -> Placement {
        let (first, last) = (self.first_placement(), store.placement());
        let has_threshold =
            store.is_tiered() && !last.by_hotness && store.total(Counter::Items).cast_signed() > 0;
        match self.policy {
            PlacementPolicy::Ratio(..) if has_threshold => {
                Placement { threshold: self.bounded(last.threshold), ..first }
            }
            _ => first,
        }
    }

    /// While a backup is restored. A ratio's threshold is not known until the items are there, and
    /// a fast tier that grew too far would take other pools' memory.
    pub fn placement_for_restore(&self) -> Placement {
        match self.policy {
            PlacementPolicy::Ratio(..) => {
                Placement { threshold: self.bounded(0), ..self.first_placement() }
            }
            _ => self.first_placement(),
        }
    }

    fn bounded(&self, threshold: u64) -> u64 {
        let (least, most) = self.bounds;
        threshold.clamp(Placement::rank(least, 0), Placement::rank(most, 0))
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
    /// How many items had been moved when the last scan ended.
    moves: u64,
    checked_at: Option<Instant>,
    /// The counts that tell whether any item has changed since the threshold was set.
    contents: Option<[u64; 3]>,
}

impl<'a> TierMover<'a> {
    pub fn new(store: &'a Store, spec: PlacementSpec) -> Self {
        let placement = spec.placement_after(store);
        let buckets_to_scan =
            if store.placement() == placement { 0 } else { store.geometry().buckets };
        store.place(placement);
        Self {
            store,
            spec,
            placement,
            next_bucket: 0,
            buckets_to_scan,
            slow_hits: store.total(Counter::SlowHits),
            moves: moves(store),
            checked_at: None,
            contents: None,
        }
    }

    /// Returns whether there is more to do at once.
    pub fn step(&mut self, writer: &Writer<'_>) -> bool {
        let is_due = self.checked_at.is_none_or(|then| then.elapsed() >= self.spec.period);
        match self.spec.policy {
            PlacementPolicy::Hotness if self.buckets_to_scan == 0 => self.scan_after_slow_hits(),
            PlacementPolicy::Ratio(fast, slow) if is_due => {
                self.adjust_threshold(f64::from(fast) / (f64::from(fast) + f64::from(slow)));
                self.checked_at = Some(Instant::now());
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
        // Items that found no room may find it now that others have left, or the heap has grown.
        if self.buckets_to_scan == 0 && !self.placement.by_hotness {
            let moves = moves(self.store);
            if std::mem::replace(&mut self.moves, moves) != moves {
                self.buckets_to_scan = self.store.geometry().buckets;
                return false;
            }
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

    /// Sets the threshold to the size below which the goal's share of all bytes lies. The same items
    /// always give the same threshold, so they come to rest even if the goal cannot be reached.
    fn adjust_threshold(&mut self, goal: f64) {
        let contents =
            [Counter::Items, Counter::Bytes, Counter::TotalItems].map(|it| self.store.total(it));
        if self.contents == Some(contents) {
            return;
        }
        let [fast, slow] =
            [Tier::Fast, Tier::Slow].map(|tier| self.store.item_bytes_in(tier) as f64);
        if (fast - goal * (fast + slow)).abs() <= TOLERANCE * (fast + slow) {
            return;
        }
        self.contents = Some(contents);
        let [items, bytes, _] = contents.map(|count| count.cast_signed().max(1) as f64);
        let mut sample = self.sample(bytes / items);
        sample.sort_unstable();
        // A few large items may be missing from the sample, but not from the heap's own count.
        let mut left = goal * bytes / items * sample.len() as f64;
        let first_slow = sample.iter().find(|&&(_, bytes)| {
            left -= bytes as f64;
            left < 0.0
        });
        let past_all = sample.last().map(|&(rank, _)| rank + 1);
        let Some(rank) = first_slow.map(|&(rank, _)| rank).or(past_all) else { return };
        let threshold = self.spec.bounded(rank);
        if threshold != self.placement.threshold {
            self.placement.threshold = threshold;
            self.buckets_to_scan = self.store.geometry().buckets;
        }
    }

    /// The ranks and sizes of the items in the first buckets, which the hash makes a fair sample.
    fn sample(&self, mean_bytes: f64) -> Vec<(u64, usize)> {
        let (store, mut list, mut sample) = (self.store, KeyList::default(), Vec::new());
        let mut sampled_bytes = 0.0;
        for bucket in store.bucket_ids() {
            while store.reader(()).list(bucket, &mut list) == Ok(false) {
                list.grow();
            }
            for (key, item) in list.iter() {
                sample.push((Placement::rank(item.len, store.hash(key)), item.stored_bytes(key)));
                sampled_bytes += item.stored_bytes(key) as f64;
            }
            let expected = mean_bytes * sample.len() as f64;
            let is_typical = (sampled_bytes - expected).abs() <= 2.0 * TOLERANCE * expected;
            if sample.len() >= if is_typical { LEAST_SAMPLED_ITEMS } else { MOST_SAMPLED_ITEMS } {
                break;
            }
        }
        sample
    }
}

fn moves(store: &Store) -> u64 {
    store.total(Counter::Promotions).wrapping_add(store.total(Counter::Demotions))
}
