//! A table of keys' hashes that grows only as far as its user allows. It probes linearly, and keeps
//! `N` bytes with each hash.

use std::hint::black_box;

const FIRST_SLOTS: usize = 4096;
const MOST_LOAD_PERCENT: usize = 80;
/// A table and its successor are in memory together, so a large step leaves most to the successor.
const GROWTH: usize = 4;
/// The log is sorted by the high bits of hashes in places, and by the low bits in others. Either
/// order would crowd one stretch of slots.
const SCRAMBLE: u64 = 0x9e37_79b9_7f4a_7c15;

/// Unaligned, so that no byte is padding. It is empty if the hash is zero.
#[derive(Clone, Copy)]
struct Slot<const N: usize>([u8; 8], [u8; N]);

impl<const N: usize> Slot<N> {
    const EMPTY: Self = Self([0; 8], [0; N]);

    fn hash(&self) -> u64 {
        u64::from_ne_bytes(self.0)
    }
}

pub(crate) struct HashTable<const N: usize> {
    slots: Vec<Slot<N>>,
    /// How many more hashes it takes.
    room: usize,
    value_of_zero: Option<[u8; N]>,
}

impl<const N: usize> HashTable<N> {
    pub fn new() -> Self {
        Self::with_slots(FIRST_SLOTS)
    }

    fn with_slots(count: usize) -> Self {
        let room = count * MOST_LOAD_PERCENT / 100;
        Self { slots: vec![Slot::EMPTY; count], room, value_of_zero: None }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.slots[..])
    }

    pub fn room(&self) -> usize {
        self.room
    }

    /// Takes no more than `limit_bytes` at any moment. Returns whether it grew.
    pub fn grow_within(&mut self, limit_bytes: usize) -> bool {
        let (present, limit) = (self.slots.len(), limit_bytes / size_of::<Slot<N>>());
        // The steps are chosen so that the last one ends at the limit.
        let mut next = limit / (GROWTH + 1) * GROWTH;
        while next / GROWTH >= 2 * present {
            next /= GROWTH;
        }
        next = next.min(limit.saturating_sub(present));
        if next < present + present / 4 {
            return false;
        }
        let mut larger = Self::with_slots(next);
        larger.value_of_zero = self.value_of_zero;
        for slot in self.slots.iter().filter(|slot| slot.hash() != 0) {
            larger.insert(slot.hash(), slot.1);
        }
        *self = larger;
        true
    }

    /// Lets the cache misses of some dozens of hashes overlap.
    pub fn prefetch(&self, hashes: impl Iterator<Item = u64>) {
        black_box(hashes.fold(0, |sum, hash| sum ^ self.slots[self.home(hash)].0[0]));
    }

    /// Returns whether the hash is new. There must be room.
    pub fn insert(&mut self, hash: u64, value: [u8; N]) -> bool {
        if hash == 0 {
            return self.value_of_zero.replace(value).is_none();
        }
        let index = self.find(hash);
        let is_new = self.slots[index].hash() == 0;
        self.slots[index] = Slot(hash.to_ne_bytes(), value);
        self.room -= usize::from(is_new);
        is_new
    }

    pub fn remove(&mut self, hash: u64) {
        let index = self.find(hash);
        if hash == 0 {
            self.value_of_zero = None;
        } else if self.slots[index].hash() != 0 {
            self.vacate(index);
        }
    }

    pub fn remove_above(&mut self, highest: u64) {
        for index in 0..self.slots.len() {
            while self.slots[index].hash() > highest {
                self.vacate(index);
            }
        }
    }

    /// Leaves it empty.
    pub fn drain(&mut self, mut each: impl FnMut([u8; N])) {
        self.value_of_zero.take().into_iter().for_each(&mut each);
        for slot in self.slots.iter_mut().filter(|slot| slot.hash() != 0) {
            each(std::mem::replace(slot, Slot::EMPTY).1);
            self.room += 1;
        }
    }

    fn home(&self, hash: u64) -> usize {
        ((u128::from(hash.wrapping_mul(SCRAMBLE)) * self.slots.len() as u128) >> 64) as usize
    }

    fn after(&self, index: usize) -> usize {
        if index + 1 == self.slots.len() { 0 } else { index + 1 }
    }

    /// The slot that has the hash, or else the empty one that would get it.
    fn find(&self, hash: u64) -> usize {
        let mut index = self.home(hash);
        while self.slots[index].hash() != hash && self.slots[index].hash() != 0 {
            index = self.after(index);
        }
        index
    }

    /// Moves later hashes up, so that none is cut off from its home by an empty slot.
    fn vacate(&mut self, mut hole: usize) {
        let mut index = self.after(hole);
        while self.slots[index].hash() != 0 {
            let home = self.home(self.slots[index].hash());
            if index.wrapping_sub(home) >= index.wrapping_sub(hole) {
                (self.slots[hole], hole) = (self.slots[index], index);
            }
            index = self.after(index);
        }
        self.slots[hole] = Slot::EMPTY;
        self.room += 1;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_map_and_keeps_its_limit() {
        const LIMIT_BYTES: usize = 200_000;
        let mut rng = SmallRng::seed_from_u64(1);
        let hashes: Vec<u64> =
            (0..40_000).map(|number| rng.random::<u64>() * number.min(1)).collect();
        let (mut table, mut map, mut narrowings) = (HashTable::new(), BTreeMap::new(), 0);
        for step in 0..400_000u32 {
            let before = table.bytes();
            if table.room() == 0 && table.grow_within(LIMIT_BYTES) {
                assert!(before + table.bytes() <= LIMIT_BYTES);
            } else if table.room() == 0 {
                table.remove_above(u64::MAX / 2);
                map.retain(|&hash, _| hash <= u64::MAX / 2);
                narrowings += 1;
            }
            let (hash, value) = (hashes[rng.random_range(0..hashes.len())], step.to_be_bytes());
            if rng.random_bool(0.4) {
                assert_eq!(table.insert(hash, value), map.insert(hash, value).is_none());
            } else {
                table.remove(hash);
                map.remove(&hash);
            }
        }
        let (mut found, mut expected) = (Vec::new(), Vec::from_iter(map.into_values()));
        table.drain(|value| found.push(value));
        found.sort_unstable();
        expected.sort_unstable();
        assert!(found == expected && narrowings > 1);
    }
}
