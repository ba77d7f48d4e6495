//! Fetching what the next writes of a batch will need, so that their cache misses overlap.

use crate::Store;
use crate::format::LINE_BYTES;

/// A prefetch waits for its page's address, which takes long in a virtual machine. Those waits
/// overlap only if the prefetches stand side by side, so keys are fetched in groups.
const GROUP_KEYS: usize = 16;
const RECORD_LINES: usize = 3;

pub struct Lookahead<'a, K> {
    store: &'a Store,
    keys: K,
    steps: usize,
}

impl Store {
    /// Call [`Lookahead::step`] before writing each of these keys.
    pub fn look_ahead<'k, K: Iterator<Item = &'k [u8]>>(&self, keys: K) -> Lookahead<'_, K> {
        Lookahead { store: self, keys, steps: 0 }
    }
}

impl<'k, K: Iterator<Item = &'k [u8]>> Lookahead<'_, K> {
    #[inline]
    pub fn step(&mut self) {
        if self.steps.is_multiple_of(GROUP_KEYS) {
            self.fetch_group();
        }
        self.steps += 1;
    }

    fn fetch_group(&mut self) {
        let (store, index) = (self.store, &self.store.index);
        let (mut hashes, mut count) = ([0; GROUP_KEYS], 0);
        for (hash, key) in hashes.iter_mut().zip(&mut self.keys) {
            (*hash, count) = (store.hash(key), count + 1);
        }
        let addresses = || hashes[..count].iter().map(|&hash| index.address_of(hash));
        addresses().for_each(|address| index.prefetch_for_write(address));
        addresses().for_each(|address| index.prefetch_lock(address.bucket));
        let mut offsets = [0; GROUP_KEYS];
        for (offset, address) in offsets.iter_mut().zip(addresses()) {
            *offset = index.first(address).map_or(0, |place| place.slot.offset());
        }
        for line in 0..RECORD_LINES {
            offsets[..count].iter().for_each(|at| store.heap.prefetch(at + line * LINE_BYTES));
        }
    }
}
