//! Writing the whole heap to the log again, a part in each round and within the log's limit.
//!
//! Old segments are cleaned meanwhile if room is short. So each item is ticked off when it is
//! written, whether by cleaning, for a change or in its turn.

use std::time::{Duration, Instant};

use kv_store::{KeyList, Store};

use crate::Error;

/// Writers wait for a round that takes a second.
const LISTING_TIME: Duration = Duration::from_millis(100);
/// This bit of a hash is the same throughout a bucket, so it is free to say that the item is written.
const WRITTEN: u64 = 1;

pub(crate) struct Rewrite {
    /// Earlier segments go at the end.
    pub first_segment: u64,
    /// Whether the log cannot be relied on until then. Otherwise it is merely too large.
    pub fills_gap: bool,
    /// The hashes in each bucket that has been listed, in order. Later items are noted in the journal.
    buckets: Vec<Vec<u64>>,
    bucket_count: usize,
    /// All earlier buckets have been written.
    next_bucket: usize,
    unsynced: Vec<u64>,
}

impl Rewrite {
    pub fn new(store: &Store, first_segment: u64, fills_gap: bool) -> Self {
        let (buckets, bucket_count) = (Vec::new(), store.geometry().buckets);
        Self {
            first_segment,
            fills_gap,
            buckets,
            bucket_count,
            next_bucket: 0,
            unsynced: Vec::new(),
        }
    }

    pub fn is_listed(&self) -> bool {
        self.buckets.len() == self.bucket_count
    }

    pub fn list_more(&mut self, store: &Store) -> Result<(), Error> {
        let (began, mut keys) = (Instant::now(), KeyList::default());
        while let Some(bucket) = store.bucket_id(self.buckets.len())
            && began.elapsed() < LISTING_TIME
        {
            while !store.reader(()).list(bucket, &mut keys)? {
                keys.grow();
            }
            let mut hashes: Vec<_> =
                keys.iter().map(|(key, _)| store.hash(key) & !WRITTEN).collect();
            hashes.sort_unstable();
            hashes.dedup();
            hashes.shrink_to_fit();
            self.buckets.push(hashes);
        }
        Ok(())
    }

    fn place_of(&mut self, hash: u64) -> Option<&mut u64> {
        let bucket = self.buckets.get_mut(hash as usize % self.bucket_count)?;
        let index = bucket.binary_search_by_key(&(hash | WRITTEN), |it| it | WRITTEN).ok()?;
        Some(&mut bucket[index])
    }

    pub fn has_written(&mut self, hash: u64) -> bool {
        self.place_of(hash).is_some_and(|place| *place & WRITTEN != 0)
    }

    pub fn awaits(&mut self, hash: u64) -> bool {
        self.place_of(hash).is_some_and(|place| *place & WRITTEN == 0)
    }

    pub fn tick_off(&mut self, hash: u64) {
        if let Some(place) = self.place_of(hash).filter(|place| **place & WRITTEN == 0) {
            *place |= WRITTEN;
            self.unsynced.push(hash);
        }
    }

    pub fn note_sync(&mut self) {
        self.unsynced.clear();
    }

    /// For a round that has failed.
    pub fn forget_unsynced(&mut self) {
        for hash in std::mem::take(&mut self.unsynced) {
            self.place_of(hash).into_iter().for_each(|place| *place &= !WRITTEN);
            self.next_bucket = self.next_bucket.min(hash as usize % self.bucket_count);
        }
    }

    /// What is left of the first bucket that has anything left. Empty once all listed ones are written.
    pub fn next_hashes(&mut self) -> Vec<u64> {
        while let Some(bucket) = self.buckets.get(self.next_bucket) {
            let left = bucket.iter().filter(|&hash| hash & WRITTEN == 0);
            let left: Vec<_> = left.map(|hash| hash | self.next_bucket as u64 & WRITTEN).collect();
            if !left.is_empty() {
                return left;
            }
            self.next_bucket += 1;
        }
        Vec::new()
    }

    pub fn is_done(&mut self) -> bool {
        self.is_listed() && self.next_hashes().is_empty()
    }
}
