//! Working out which items a restore would bring back, from the entries in their order.

use std::collections::HashMap;

use kv_store::Hasher;
use rapidhash::fast::SeedableState;

use super::Utc;
use crate::entry::Entry;
use crate::segment::{self, Moment};

/// The last entry of a key.
#[derive(Clone, Copy)]
pub(super) struct Latest {
    /// Counts the frames before its own.
    pub frame: u64,
    pub cas: u64,
    expires: u32,
    /// Of its key and value.
    pub bytes: u32,
}

impl Latest {
    /// `last` is the moment at which the log ends.
    pub fn counts_now(&self, last: Moment) -> bool {
        let now =
            last.second.max(Utc::now().0.saturating_add_signed(last.clock_step.saturating_neg()));
        let has_passed = |second| (1..=now).contains(&second);
        self.cas >= last.flush.floor()
            && !last.flush.pending().is_some_and(has_passed)
            && !has_passed(self.expires)
    }
}

pub(super) struct Items {
    hasher: Hasher,
    latest: HashMap<u64, Latest, SeedableState<'static>>,
    /// The further items of a hash that several keys have.
    tied: HashMap<u64, Vec<Latest>>,
    /// Beyond this many hashes, half of them are no longer followed.
    limit: usize,
    /// Only hashes that begin with this many zeros are followed.
    pub halvings: u32,
    pub frames: u64,
    pub tombstones: u64,
    /// Counts the frames up to the last with a tombstone, and that one.
    pub frames_with_tombstones: u64,
    /// Which proves that the seed is the right one.
    pub has_matched_tombstone: bool,
}

impl Items {
    pub fn new(seed: u64, limit: usize) -> Self {
        Self {
            hasher: Hasher::new(seed),
            latest: HashMap::with_hasher(SeedableState::fixed()),
            tied: HashMap::new(),
            limit,
            halvings: 0,
            frames: 0,
            tombstones: 0,
            frames_with_tombstones: 0,
            has_matched_tombstone: false,
        }
    }

    /// As a heap with this seed has it.
    pub fn hash(&self, key: &[u8]) -> u64 {
        self.hasher.hash(key)
    }

    pub fn add_frame(&mut self, payload: &[u8]) {
        let mut is_tied = false;
        for entry in Entry::all_in(payload).skip(segment::has_clock_step(payload).into()) {
            match entry {
                // A flush leaves this one.
                Entry::Tombstone { hash: 0 } => {}
                Entry::Tombstone { hash } => {
                    self.tombstones += 1;
                    self.frames_with_tombstones = self.frames + 1;
                    self.has_matched_tombstone |= self.latest.remove(&hash).is_some();
                    self.forget_ties(hash);
                }
                Entry::Item { key, value, item, is_tied_to_next } => {
                    let bytes = (key.len() + value.len()).try_into().unwrap_or(u32::MAX);
                    let latest =
                        Latest { frame: self.frames, cas: item.cas, expires: item.expires, bytes };
                    self.put(
                        self.hash(key),
                        latest,
                        std::mem::replace(&mut is_tied, is_tied_to_next),
                    );
                }
            }
        }
        self.frames += 1;
    }

    fn put(&mut self, hash: u64, latest: Latest, is_tied: bool) {
        if hash.leading_zeros() < self.halvings {
            return;
        } else if is_tied {
            return self.tied.entry(hash).or_default().push(latest);
        }
        self.latest.insert(hash, latest);
        self.forget_ties(hash);
        if self.latest.len() > self.limit {
            self.halvings += 1;
            self.latest.retain(|hash, _| hash.leading_zeros() >= self.halvings);
            self.tied.retain(|hash, _| hash.leading_zeros() >= self.halvings);
        }
    }

    fn forget_ties(&mut self, hash: u64) {
        if !self.tied.is_empty() {
            self.tied.remove(&hash);
        }
    }

    /// With their hashes, those that have expired or been flushed included.
    pub fn all(&self) -> impl Iterator<Item = (u64, &Latest)> {
        let tied = self.tied.iter().flat_map(|(hash, all)| all.iter().map(move |it| (hash, it)));
        self.latest.iter().chain(tied).map(|(&hash, latest)| (hash, latest))
    }

    /// Forgets the item, and returns it, if this is its last entry.
    pub fn take(&mut self, key: &[u8], frame: u64, cas: u64) -> Option<Latest> {
        let (hash, is_it) = (self.hash(key), |it: &Latest| (it.frame, it.cas) == (frame, cas));
        if self.latest.get(&hash).is_some_and(is_it) {
            return self.latest.remove(&hash);
        }
        let tied = self.tied.get_mut(&hash)?;
        Some(tied.swap_remove(tied.iter().position(is_it)?))
    }
}

#[cfg(test)]
mod tests {
    use kv_store::Item;

    use super::*;

    #[test]
    fn beyond_its_limit_it_follows_a_fair_sample() {
        let mut items = Items::new(1, 4000);
        for number in 0..200_000_u32 {
            let (key, mut payload) = (&(number % 100_000).to_le_bytes(), Vec::new());
            let item = Item::default();
            Entry::Item { key, value: b"", item, is_tied_to_next: false }.encode(&mut payload);
            items.add_frame(&payload);
            assert!(items.latest.len() <= 4000);
        }
        let estimate = items.all().count() << items.halvings;
        assert!((93_000..107_000).contains(&estimate), "{estimate}");
    }
}
