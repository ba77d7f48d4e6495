//! How much of the shared memory a heap has a use for. Only its fast tier takes any.

use std::time::{Duration, Instant};

use kv_store::{Store, Tier};
use parking_lot::Mutex;

use super::heap::item_bytes;
use crate::size::MIB;

/// What a growing heap has ready beyond its items' share.
const SLACK_BYTES: usize = 32 * MIB;
/// The same, if only its index grows in the fast tier.
const LEAST_SLACK_BYTES: usize = 4 * MIB;
const INDEX_BYTES_PER_ITEM: usize = 20;
/// A measurement serves for this many times as long as it took.
const REUSE: u32 = 100;
/// It may have taken long only because the thread lost its CPU.
const LONGEST_REUSE: Duration = Duration::from_millis(50);

/// In bytes.
#[derive(Clone, Copy)]
pub struct Demand {
    /// With this much, its items are cheap to clean and have room to grow.
    pub wanted: usize,
    /// The same, without the items that would move to the slow tier by themselves.
    pub needed: usize,
}

#[derive(Default)]
pub(super) struct DemandMeter {
    /// The bytes of the fast tier's items, and until when that figure serves.
    measured: Mutex<Option<(usize, Instant)>>,
}

impl DemandMeter {
    pub fn read(&self, store: &Store, items: usize) -> Demand {
        let (geometry, placement, all) = (store.geometry(), store.placement(), item_bytes(store));
        let has_slow_index = store.is_tiered() && placement.slow_index;
        let index = if has_slow_index { 0 } else { items.saturating_mul(INDEX_BYTES_PER_ITEM) };
        let room_for = |bytes: usize, slack: usize| {
            let used = bytes.saturating_add(index).min(geometry.heap_bytes);
            (geometry.least_held_bytes() + slack + used / 2 * 3).min(geometry.heap_bytes)
        };
        let slack_for = |bytes: usize| {
            let share = (bytes as f64 / all.max(1) as f64).min(1.0);
            ((SLACK_BYTES as f64 * share) as usize).max(LEAST_SLACK_BYTES)
        };
        let in_full = room_for(all, SLACK_BYTES);
        if !store.is_tiered() {
            return Demand { wanted: in_full, needed: in_full };
        }
        let fast = if placement.by_hotness {
            all.saturating_sub(geometry.shape.slow_bytes / 8 * 7)
        } else {
            self.fast_item_bytes(store)
        };
        let needed = room_for(fast, slack_for(fast));
        // An empty heap has yet to show where its items go.
        let may_all_be_fast = placement.by_hotness || all == 0 && placement.threshold > 0;
        Demand { wanted: if may_all_be_fast { in_full } else { needed }, needed }
    }

    /// Measuring looks at every segment, and a large heap has many.
    fn fast_item_bytes(&self, store: &Store) -> usize {
        let (mut measured, began) = (self.measured.lock(), Instant::now());
        if let Some((bytes, until)) = *measured
            && began < until
        {
            return bytes;
        }
        let bytes = store.item_bytes_in(Tier::Fast);
        *measured = Some((bytes, began + (began.elapsed() * REUSE).min(LONGEST_REUSE)));
        bytes
    }
}
