//! Replacing a bucket's table with a copy: to grow it, shrink it, move it or heal it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use kv_heap::Owner;

use super::{BucketId, Descriptor, Table};
use crate::crash::{self, Point};
use crate::format::LINE_BYTES;
use crate::log::Appender;
use crate::{Counter, Writer};

/// A cleaner was in the way, and the old table stands.
pub(crate) struct Interrupted {
    pub by: Option<Owner>,
}

impl Writer<'_> {
    /// Needs the bucket's lock, and a lane with room for `lines` lines, which must be enough.
    pub(crate) fn rebuild(
        &self,
        bucket: BucketId,
        lines: usize,
        lane: &mut Appender<'_>,
    ) -> Result<(), Interrupted> {
        let store = self.store;
        let descriptor = &store.directory[bucket.index()];
        let frozen = descriptor.fetch_or(Descriptor::REBUILDING, SeqCst) | Descriptor::REBUILDING;
        if let Some(cleaner) = store.lingering_cleaner(bucket) {
            store.cancel_rebuild(bucket);
            return Err(Interrupted { by: Some(cleaner) });
        }
        crash::at(Point::TableFrozen);
        let old = Descriptor(frozen).table(store, bucket);
        let new = Table::create(store, bucket, lane.offset(), lines);
        let population = old.map_or(0, |old| self.copy_entries(old, new));
        lane.advance(lines * LINE_BYTES, 0);
        if let Some(old) = old {
            store.add_dead(old.offset, old.bytes());
        }
        crash::at(Point::TableCopied);
        let replacement = Descriptor::new(new.offset, lines).0;
        if descriptor.compare_exchange(frozen, replacement, SeqCst, SeqCst).is_err() {
            store.add_dead(new.offset, new.bytes());
            return Err(Interrupted { by: None });
        }
        crash::at(Point::TableSwitched);
        store.persist(descriptor);
        store.set_population(bucket, population);
        self.tally.count(Counter::IndexRebuilds);
        Ok(())
    }

    /// Tags hold all that placement needs, so no record is read.
    fn copy_entries(&self, old: Table<'_>, new: Table<'_>) -> usize {
        let mut population = 0;
        for place in old.live() {
            if let Some(vacancy) = new.vacancy(place.slot.pattern(), 0, true) {
                vacancy.word.store(place.slot.0, Relaxed);
                population += 1;
            }
        }
        for ghost in old.ghosts().filter(|ghost| self.store.is_fresh_ghost(ghost.slot)) {
            if let Some(word) = new.empty_at_home(ghost.slot.pattern()) {
                word.store(ghost.slot.0, Relaxed);
            }
        }
        population
    }
}
