//! Fetching what the next writes of a batch will need, so that their cache misses overlap.

use crate::Store;

/// A key's record is fetched this many writes ahead, and its line of the index twice as many.
const DISTANCE: usize = 4;

pub struct Lookahead<'a, K> {
    store: &'a Store,
    keys: K,
    /// Of the keys whose lines are on their way, in a ring.
    hashes: [Option<u64>; DISTANCE],
    steps: usize,
}

impl Store {
    /// Call [`Lookahead::step`] before writing each of these keys.
    pub fn look_ahead<'k, K: Iterator<Item = &'k [u8]>>(&self, keys: K) -> Lookahead<'_, K> {
        let mut lookahead = Lookahead { store: self, keys, hashes: [None; DISTANCE], steps: 0 };
        (0..2 * DISTANCE).for_each(|_| lookahead.step());
        lookahead
    }
}

impl<'k, K: Iterator<Item = &'k [u8]>> Lookahead<'_, K> {
    pub fn step(&mut self) {
        let (store, index) = (self.store, &self.store.index);
        let next = self.keys.next().map(|key| store.hash(key));
        if let Some(hash) = next {
            index.prefetch_for_write(index.address_of(hash));
            index.prefetch_lock(index.bucket_of(hash));
        }
        if let Some(hash) = std::mem::replace(&mut self.hashes[self.steps % DISTANCE], next) {
            store.prefetch_record(index.address_of(hash));
        }
        self.steps += 1;
    }
}
