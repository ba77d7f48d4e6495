//! Filling a new heap with the items of an earlier one. They keep their cas tokens, by which the
//! backup tells its live records from its dead ones.
//!
//! In a heap that does not evict, what its own tier has no room for goes to the other one. The
//! earlier heap may have had it there, under an earlier placement or threshold.

use std::sync::atomic::Ordering::Relaxed;

use crate::lookup::Key;
use crate::{CleanOutcome, Error, FlushState, Item, Placement, Tier, Writer};

/// Later tokens start at least this many eras on, past any that were issued and then lost.
const LOST_ERAS: u64 = 1024;
/// About what an item takes for its header and its slot.
const OVERHEAD_BYTES: usize = 48;

/// Nobody else may use the heap until it has finished.
pub struct Restorer<'a> {
    writer: Writer<'a>,
    flush: FlushState,
    highest_cas: u64,
    /// The heap's own. Until the end, its header says where the next item is to go.
    placement: Placement,
    /// By tier, as of the last look.
    has_room: [bool; 2],
    bytes_until_look: usize,
}

impl<'a> Writer<'a> {
    /// `flush` is the earlier heap's.
    pub fn into_restorer(self, flush: FlushState) -> Restorer<'a> {
        self.store().header.flush.store(flush.floor(), Relaxed);
        self.retries.packs_tightly.set(true);
        let writer = Self { commit: self.commit.for_restoring(), ..self };
        let (placement, highest_cas) = (writer.store().placement(), flush.floor());
        Restorer { writer, flush, highest_cas, placement, has_room: [true; 2], bytes_until_look: 0 }
    }
}

impl Restorer<'_> {
    /// Call for the tokens of items that are not put, so that no later flush misses them.
    pub fn pass_over(&mut self, cas: u64) {
        self.highest_cas = self.highest_cas.max(cas);
    }

    /// Starts fetching what putting this key will need. Some dozens ahead are best.
    pub fn prefetch(&self, key: &[u8]) {
        let store = self.writer.store();
        store.index.prefetch_for_insert(store.index.address_of(store.hash(key)));
    }

    /// An item that has expired or been flushed is left out.
    pub fn put(&mut self, key: &[u8], value: &[u8], item: &Item) -> Result<(), Error> {
        self.pass_over(item.cas);
        let store = self.writer.store();
        let (key, limit) = (store.key(key)?, store.geometry.largest_value_bytes());
        if item.cas < self.flush.floor() || store.has_fired(self.flush) {
            return Ok(());
        } else if value.len() > limit {
            return Err(Error::ValueTooLarge { len: value.len(), limit });
        }
        if !store.is_tiered() {
            return self.writer.put_as_it_was(key, value, item);
        } else if store.evicts() {
            store.place(self.placement);
            return self.writer.put_as_it_was(key, value, item);
        }
        let tier = self.choose_tier(key, value.len());
        match self.put_in(tier, key, value, item) {
            Err(Error::OutOfMemory) => self.put_in(tier.other(), key, value, item),
            result => result,
        }
    }

    fn choose_tier(&mut self, key: Key<'_>, len: usize) -> Tier {
        let store = self.writer.store();
        // Counting the free segments takes too long to do it for each small item.
        let bytes = key.bytes.len() + len + OVERHEAD_BYTES;
        self.bytes_until_look = self.bytes_until_look.saturating_sub(bytes);
        if self.bytes_until_look == 0 {
            self.has_room = [Tier::Fast, Tier::Slow].map(|tier| store.log.has_room_for(tier, len));
            self.bytes_until_look = (store.geometry.capacity() / 4).saturating_sub(bytes);
        }
        let is_slow = Placement::rank(len, key.hash) >= self.placement.threshold;
        let own = if is_slow { Tier::Slow } else { Tier::Fast };
        let spills = !self.has_room[own as usize] && self.has_room[own.other() as usize];
        if spills { own.other() } else { own }
    }

    fn put_in(&self, tier: Tier, key: Key<'_>, value: &[u8], item: &Item) -> Result<(), Error> {
        self.writer.store().place(Placement {
            threshold: if tier == Tier::Slow { 0 } else { u64::MAX },
            // So that items make way for the index, whose final size is not known yet.
            by_hotness: true,
            slow_index: self.placement.slow_index && self.has_room[Tier::Slow as usize],
        });
        self.writer.put_as_it_was(key, value, item)
    }

    /// Frees the tables that have been outgrown, and then the segments that the cleaner would
    /// otherwise evict for.
    fn tidy(&self) {
        let store = self.writer.store();
        let shed_while = |by_hotness, is_due: &dyn Fn() -> bool| {
            store.place(Placement { by_hotness, ..self.placement });
            for _ in 0..store.geometry.segments() {
                if !is_due() || !matches!(self.writer.shed(false), Ok(CleanOutcome::Done { .. })) {
                    break;
                }
            }
        };
        shed_while(false, &|| true);
        shed_while(true, &|| {
            store.log.free_segments(Tier::Fast) < store.log.free_target(Tier::Fast)
                && store.log.has_room_for(Tier::Slow, 0)
        });
    }

    pub fn finish(self) {
        let store = self.writer.store();
        if !store.evicts() {
            self.tidy();
        }
        store.place(self.placement);
        // At random, or restoring one backup twice would issue the same tokens twice.
        let eras = LOST_ERAS + store.superblock.id % LOST_ERAS;
        let last_cas = self.highest_cas.saturating_add(eras << 32);
        store.bucket_ids().for_each(|id| store.index.lock(id).reset_counter(last_cas));
        store.header.flush.store(self.flush.0, Relaxed);
        store.finish_maintenance();
    }
}
