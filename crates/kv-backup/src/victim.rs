//! What must be written before the oldest segment can go.

use kv_store::{Item, Store};

use crate::Error;
use crate::copier::BATCH;
use crate::digest::Segment;
use crate::entry::Entry;

pub(crate) struct Victim {
    pub segment: Segment,
    /// The hashes of its entries that the heap still has, in order.
    pub live: Vec<u64>,
    /// Those of keys that have changed. Their entries must stay until the changes are in the log.
    pub outdated: Vec<u64>,
}

impl Victim {
    pub fn of(segment: Segment, file: &[u8], store: &Store) -> Result<Self, Error> {
        let (reader, mut live, mut outdated) = (store.reader(()), Vec::new(), Vec::new());
        let entries = segment.frames(file, false).flat_map(|frame| Entry::all_in(frame.payload));
        let mut items = entries.filter_map(|entry| match entry {
            Entry::Item { key, item, .. } => Some((key, item)),
            Entry::Tombstone { .. } => None,
        });
        let mut batch = Vec::with_capacity(BATCH);
        loop {
            batch.extend(items.by_ref().take(BATCH));
            if batch.is_empty() {
                break;
            }
            reader.prefetch(batch.iter().map(|&(key, _)| key));
            for (key, logged) in batch.drain(..) {
                let is_live =
                    reader.head(key)?.is_some_and(|now| Item { fetched: false, ..now } == logged);
                if is_live { &mut live } else { &mut outdated }.push(store.hash(key));
            }
        }
        for hashes in [&mut live, &mut outdated] {
            hashes.sort_unstable();
            hashes.dedup();
        }
        Ok(Self { segment, live, outdated })
    }

    pub fn has(&self, hash: u64) -> bool {
        self.outdated.binary_search(&hash).is_ok() || self.live.binary_search(&hash).is_ok()
    }
}
