//! Filling a new heap with the items of an earlier one. They keep their cas tokens, by which the
//! backup tells its live records from its dead ones.

use std::sync::atomic::Ordering::Relaxed;

use crate::{Error, FlushState, Item, Writer};

/// Later tokens start at least this many eras on, past any that were issued and then lost.
const LOST_ERAS: u64 = 1024;

/// Nobody else may use the heap until it has finished.
pub struct Restorer<'a> {
    writer: Writer<'a>,
    flush: FlushState,
    highest_cas: u64,
}

impl<'a> Writer<'a> {
    /// `flush` is the earlier heap's.
    pub fn into_restorer(self, flush: FlushState) -> Restorer<'a> {
        self.store().header.flush.store(flush.floor(), Relaxed);
        self.retries.packs_tightly.set(true);
        let writer = Self { commit: self.commit.for_restoring(), ..self };
        Restorer { writer, flush, highest_cas: flush.floor() }
    }
}

impl Restorer<'_> {
    /// Call for the tokens of items that are not put, so that no later flush misses them.
    pub fn pass_over(&mut self, cas: u64) {
        self.highest_cas = self.highest_cas.max(cas);
    }

    /// An item that has expired or been flushed is left out.
    pub fn put(&mut self, key: &[u8], value: &[u8], item: &Item) -> Result<(), Error> {
        self.pass_over(item.cas);
        let (writer, store) = (&self.writer, self.writer.store());
        let (key, limit) = (store.key(key)?, store.geometry.largest_value_bytes());
        if item.cas < self.flush.floor() || store.has_fired(self.flush) {
            return Ok(());
        } else if value.len() > limit {
            return Err(Error::ValueTooLarge { len: value.len(), limit });
        }
        writer.put_as_it_was(key, value, item)
    }

    pub fn finish(self) {
        let store = self.writer.store();
        // At random, or restoring one backup twice would issue the same tokens twice.
        let eras = LOST_ERAS + store.superblock.id % LOST_ERAS;
        let last_cas = self.highest_cas.saturating_add(eras << 32);
        store.bucket_ids().for_each(|id| store.index.lock(id).reset_counter(last_cas));
        store.header.flush.store(self.flush.0, Relaxed);
        store.finish_maintenance();
    }
}
