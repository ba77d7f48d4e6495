//! Growing a heap during a restore by what its items take. The log can be many times that.

use kv_store::Store;

/// What an item takes in the heap beyond its key and value, roughly.
const RECORD_OVERHEAD_BYTES: usize = 24;
const INDEX_BYTES_PER_ITEM: usize = 28;
const LEAST_GROWTH_BYTES: usize = 2 << 20;

pub(crate) struct Growth<'a> {
    store: &'a Store,
    grow_to: &'a dyn Fn(usize),
    asked_bytes: usize,
    tables_bytes: usize,
    records_bytes: usize,
}

impl<'a> Growth<'a> {
    pub fn new(store: &'a Store, grow_to: &'a dyn Fn(usize)) -> Self {
        let (asked_bytes, tables_bytes) = (store.held_bytes(), store.geometry().least_held_bytes());
        Self { store, grow_to, asked_bytes, tables_bytes, records_bytes: 0 }
    }

    /// Ahead of need, since a full heap is slow to say so.
    pub fn expect(&mut self, payload_bytes: usize) {
        self.tables_bytes += INDEX_BYTES_PER_ITEM;
        self.records_bytes += payload_bytes + payload_bytes / 32 + RECORD_OVERHEAD_BYTES;
        let slow_bytes = self.store.geometry().shape.slow_bytes;
        let needed = self.tables_bytes + self.records_bytes.saturating_sub(slow_bytes);
        if needed > self.asked_bytes {
            self.grow_past(needed);
        }
    }

    /// Returns whether it grew.
    pub fn grow_past(&mut self, bytes: usize) -> bool {
        let held = self.store.held_bytes();
        self.asked_bytes = bytes.max(held) + LEAST_GROWTH_BYTES.max(held / 32);
        (self.grow_to)(self.asked_bytes.min(self.store.geometry().heap_bytes));
        self.store.held_bytes() > held
    }
}
