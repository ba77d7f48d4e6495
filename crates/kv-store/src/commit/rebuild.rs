//! Replacing a bucket's table with a copy: to grow it, shrink it, move it or heal it.

use std::sync::atomic::Ordering::SeqCst;

use kv_heap::Owner;

use crate::crash::{self, Point};
use crate::format::LINE_BYTES;
use crate::index::{BucketId, Descriptor};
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
        let descriptor = store.index.directory_word(bucket);
        let frozen = descriptor.fetch_or(Descriptor::REBUILDING, SeqCst) | Descriptor::REBUILDING;
        if let Some(cleaner) = store.lingering_cleaner(bucket) {
            store.cancel_rebuild(bucket);
            return Err(Interrupted { by: Some(cleaner) });
        }
        crash::at(Point::TableFrozen);
        let (old, new) = (
            store.index.table_at(bucket, Descriptor(frozen)),
            Descriptor::new(lane.offset(), lines),
        );
        let population = store.index.copy_table(bucket, old, new);
        lane.advance(lines * LINE_BYTES, 0);
        if let Some(old) = old {
            store.add_dead(old.offset, old.bytes());
        }
        crash::at(Point::TableCopied);
        if descriptor.compare_exchange(frozen, new.0, SeqCst, SeqCst).is_err() {
            store.add_dead(new.offset(), lines * LINE_BYTES);
            return Err(Interrupted { by: None });
        }
        crash::at(Point::TableSwitched);
        store.persist(descriptor);
        store.index.set_population(bucket, population);
        self.counters.count(Counter::IndexRebuilds);
        Ok(())
    }
}
