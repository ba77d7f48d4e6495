//! Growing a heap during a restore by what its items take. The log can be many times that.

use std::time::{Duration, Instant};

use kv_store::{Item, Placement, Store};
use tracing::warn;

use crate::allowance::Allowance;

/// Of a record that has neither flags nor an expiry.
const HEADER_BYTES: usize = 16;
/// An item's part of the index, with room for the tables that have been outgrown. The index is
/// sparse until it takes some share of the heap, and dense from there on.
const SPARSE_INDEX_BYTES: usize = 28;
const DENSE_INDEX_BYTES: usize = 15;
const SPARSE_SHARE: usize = 20;
const LEAST_GROWTH_BYTES: usize = 2 << 20;
/// Other pools may be giving memory back, and an item that is left out is lost.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// They do so once they are in service, which another pool that is being restored has yet to be.
const LONGEST_WAIT_FOR_RESTORES: Duration = Duration::from_secs(30);
const LOOK_PERIOD: Duration = Duration::from_millis(5);

pub(crate) struct Growth<'a> {
    store: &'a Store,
    allowance: &'a Allowance<'a>,
    grow_to: &'a dyn Fn(usize),
    looked_at: Instant,
    asked_bytes: usize,
    items: usize,
    placement: Placement,
    /// Of the records that belong in the fast tier, and of those that may lie in the slow one.
    fast_bytes: usize,
    slow_bytes: usize,
}

impl<'a> Growth<'a> {
    pub fn new(store: &'a Store, allowance: &'a Allowance<'a>, grow_to: &'a dyn Fn(usize)) -> Self {
        let asked_bytes = store.held_bytes();
        grow_to(asked_bytes);
        Self {
            store,
            allowance,
            grow_to,
            looked_at: Instant::now(),
            asked_bytes,
            items: 0,
            placement: store.placement(),
            fast_bytes: 0,
            slow_bytes: 0,
        }
    }

    /// Keeps the allowance up to date, by asking for what the heap has already.
    pub fn look_at_memory(&mut self) {
        if self.looked_at.elapsed() >= LOOK_PERIOD {
            (self.grow_to)(self.store.held_bytes());
            self.looked_at = Instant::now();
        }
    }

    /// Ahead of need, since a full heap is slow to say so.
    pub fn expect(&mut self, payload_bytes: usize, item: &Item) {
        let geometry = self.store.geometry();
        let header =
            HEADER_BYTES + 4 * (usize::from(item.flags != 0) + usize::from(item.expires != 0));
        let bytes = (header + payload_bytes).next_multiple_of(8) + payload_bytes / 32;
        let Placement { threshold, by_hotness, slow_index } = self.placement;
        if by_hotness || Placement::rank(item.len, 0) >= threshold {
            self.slow_bytes += bytes;
        } else {
            self.fast_bytes += bytes;
        }
        self.items += 1;
        let sparse = self.items * SPARSE_INDEX_BYTES;
        let index =
            sparse.min(geometry.heap_bytes / SPARSE_SHARE).max(self.items * DENSE_INDEX_BYTES);
        let (fast_index, slow_index) = if slow_index { (0, index) } else { (index, 0) };
        let overflow =
            (self.slow_bytes + slow_index).saturating_sub(geometry.shape.slow_bytes / 32 * 31);
        let mut needed = geometry.least_held_bytes() + fast_index + self.fast_bytes + overflow;
        if self.store.is_tiered() && fast_index > 0 {
            // A cache evicts from its slow tier if its fast one is too small for such an index.
            needed = needed.max(sparse);
        }
        if needed > self.asked_bytes {
            self.grow_past(needed, self.allowance.reserve_bytes(false));
        }
    }

    /// Returns whether it grew. A heap that may lose no items takes the restore's reserve too.
    pub fn grow_full_heap(&mut self, may_lose: bool) -> bool {
        let began = Instant::now();
        let mut alone_since = began;
        while !self.grow_past(0, self.allowance.reserve_bytes(!may_lose)) {
            let is_largest = self.store.held_bytes() == self.store.geometry().heap_bytes;
            if is_largest || self.allowance.spare_bytes().is_none() {
                return false;
            }
            if !self.allowance.is_alone() {
                alone_since = Instant::now();
            }
            if alone_since.elapsed() > LONGEST_WAIT || began.elapsed() > LONGEST_WAIT_FOR_RESTORES {
                warn!("there is no memory left for the heap to grow into");
                return false;
            }
            std::thread::sleep(LOOK_PERIOD);
        }
        true
    }

    /// Leaves `reserve_bytes` of the spare memory. Returns whether it grew.
    fn grow_past(&mut self, bytes: usize, reserve_bytes: usize) -> bool {
        self.look_at_memory();
        let held = self.store.held_bytes();
        self.asked_bytes = bytes.max(held) + LEAST_GROWTH_BYTES.max(held / 32);
        let spare = self.allowance.spare_bytes().unwrap_or(usize::MAX);
        let most = held.saturating_add(spare.saturating_sub(reserve_bytes));
        (self.grow_to)(self.asked_bytes.min(most).min(self.store.geometry().heap_bytes));
        self.store.held_bytes() > held
    }
}
