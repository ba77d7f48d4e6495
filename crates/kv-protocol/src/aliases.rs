//! The cas tokens that clients have chosen with the flag `E`, which the heap has no place for.
//!
//! An entry is only good for the very token that it names, so no write has to remove it. It may be
//! lost at any time: the item is then evicted when somebody asks for its token (`tokens.rs`).

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Mutex, MutexGuard, PoisonError};

use kv_store::Store;

const SHARDS: usize = 64;
/// An entry takes about 40 bytes, so all of them stay below a third of the heap's size.
const HEAP_BYTES_PER_ALIAS: usize = 128;
/// How many older entries each new one has checked, so that those of lost items do not pile up.
const CHECKS_PER_INSERT: usize = 3;

#[derive(Clone, Copy)]
pub(crate) struct Alias {
    /// The item's token in the heap.
    pub cas: u64,
    pub chosen: u64,
}

/// All of one server's.
pub struct Aliases {
    shards: [Mutex<Shard>; SHARDS],
    is_used: AtomicBool,
}

#[derive(Default)]
pub(crate) struct Shard {
    by_key_hash: BTreeMap<u64, Alias>,
    next_to_check: u64,
}

impl Default for Aliases {
    fn default() -> Self {
        Self { shards: std::array::from_fn(|_| Mutex::default()), is_used: AtomicBool::new(false) }
    }
}

impl Aliases {
    /// A writer holds this from before its commit until it has inserted the alias.
    pub(crate) fn lock(&self, key_hash: u64) -> MutexGuard<'_, Shard> {
        // Pairs with the load in `get`.
        if !self.is_used.load(Acquire) {
            self.is_used.store(true, Release);
        }
        self.shards[key_hash as usize % SHARDS].lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// It may be that of an earlier item. A server that has seen no alias takes no lock.
    pub(crate) fn get(&self, key: &[u8], store: &Store) -> Option<Alias> {
        if !self.is_used.load(Acquire) {
            return None;
        }
        let key_hash = store.hash(key);
        self.lock(key_hash).by_key_hash.get(&key_hash).copied()
    }
}

impl Shard {
    pub fn chosen(&self, key_hash: u64, cas: u64) -> Option<u64> {
        self.by_key_hash.get(&key_hash).filter(|alias| alias.cas == cas).map(|alias| alias.chosen)
    }

    pub fn insert(&mut self, key_hash: u64, alias: Alias, store: &Store) {
        self.by_key_hash.remove(&key_hash);
        let most = store.geometry().total_bytes() / HEAP_BYTES_PER_ALIAS / SHARDS;
        for checks_left in (0..CHECKS_PER_INSERT).rev() {
            let Some((hash, old)) = self.next_entry() else { break };
            // A live one goes only if the other checks have made no room.
            let is_surplus = self.by_key_hash.len() >= most + checks_left;
            if is_surplus || !store.has_token(hash, old.cas) {
                self.by_key_hash.remove(&hash);
            }
        }
        self.by_key_hash.insert(key_hash, alias);
    }

    /// Goes round and round.
    fn next_entry(&mut self) -> Option<(u64, Alias)> {
        let entries = &self.by_key_hash;
        let (&hash, &alias) =
            entries.range(self.next_to_check..).next().or_else(|| entries.first_key_value())?;
        self.next_to_check = hash.wrapping_add(1);
        Some((hash, alias))
    }
}

#[cfg(test)]
mod tests {
    use kv_store::testing::{Heap, set};

    use super::*;

    /// How many entries there are after this many keys, of which every `step`th has an item.
    fn entries_after(keys: u32, step: u32) -> usize {
        let (heap, mut shard) = (Heap::cache(8), Shard::default());
        heap.with_writer(1, |writer| {
            for number in 0..keys {
                let key = number.to_be_bytes();
                let cas = if number % step == 0 { set(writer, &key, b"").cas } else { 1 };
                shard.insert(heap.store.hash(&key), Alias { cas, chosen: 7 }, &heap.store);
            }
        });
        shard.by_key_hash.len()
    }

    #[test]
    fn entries_go_with_their_items_and_otherwise_only_at_the_limit() {
        assert!((100..300).contains(&entries_after(3000, 30)));
        assert_eq!(entries_after(1000, 1), 1000);
        assert_eq!(entries_after(3000, 1), (8 << 20) / HEAP_BYTES_PER_ALIAS / SHARDS);
    }
}
