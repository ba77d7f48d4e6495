//! Cleaning segments of tables. This is also how the index shrinks.

use std::sync::atomic::Ordering::Relaxed;

use kv_heap::Guard;

use super::pass::{Blocked, Pass};
use super::policy::Plan;
use crate::format::LINE_BYTES;
use crate::index::{BucketId, Table};
use crate::log::{SegmentId, State, Stream};
use crate::{Store, Writer};

/// Outlasts a call that holds the bucket, unless its process is off the CPU.
const LOCK_SPINS: usize = 200;

impl Pass<'_, '_> {
    /// Moves every table out of the victim, even if some are held.
    pub fn move_tables(&mut self) -> Result<(), Blocked> {
        let store = self.writer.store;
        let mut result = Ok(());
        for table in store.tables_in(self.victim.id) {
            if self.plan == Plan::Scan {
                self.staying.add(store.bytes_after_move(table), 0);
                continue;
            }
            match self.move_table(table.bucket) {
                Err(Blocked::Held) => result = Err(Blocked::Held),
                other => other?,
            }
        }
        result
    }

    fn move_table(&mut self, bucket: BucketId) -> Result<(), Blocked> {
        let (writer, store) = (self.writer, self.writer.store);
        let _guard = writer.try_bucket(bucket).ok_or(Blocked::Held)?;
        let Some(table) =
            store.index.table(bucket).filter(|t| store.segment_of(t.offset) == self.victim.id)
        else {
            return Ok(());
        };
        let lines = store.index.sizing().lines_after_move(table.len(), table.count_live());
        let lane = self.room_for(self.tier, Stream::Index, lines * LINE_BYTES)?;
        writer.rebuild(bucket, lines, lane).map_err(|_| Blocked::Held)?;
        self.moved_bytes += lines * LINE_BYTES;
        Ok(())
    }
}

impl<'a> Writer<'a> {
    /// A cleaner never waits for a bucket, since it may hold one already.
    pub(crate) fn try_bucket(&self, bucket: BucketId) -> Option<Guard<'a>> {
        let lock = self.store.index.lock(bucket);
        let spin = |_| {
            std::hint::spin_loop();
            lock.holder().is_none().then(|| lock.try_lock(self.owner)).flatten()
        };
        let guard = (0..LOCK_SPINS)
            .find_map(spin)
            .or_else(|| lock.try_inherit(self.owner, &*self.store.liveness))?;
        if guard.inherited() {
            self.recover_bucket(bucket);
        }
        Some(guard)
    }
}

impl Store {
    /// Counts what shrinking would win in one segment of tables, picked at random, as dead.
    pub(super) fn recount_some_tables(&self) {
        let dice = self.hash(&self.header.opened.load(Relaxed).to_le_bytes());
        // A larger directory takes longer to read, so it is read less often.
        if (dice >> 32).is_multiple_of(self.geometry.buckets.div_ceil(1024) as u64)
            && let Some(table) = self.index.table(self.index.bucket_of(dice))
        {
            let id = self.segment_of(table.offset);
            self.note_needed(id, || {
                self.tables_in(id).map(|table| self.bytes_after_move(table)).sum()
            });
        }
    }

    /// The same for every segment of tables.
    pub(super) fn recount_all_tables(&self) {
        let opened = self.header.opened.load(Relaxed);
        let fills: Vec<_> = self.segment_ids().map(|id| self.extent(id)).collect();
        let mut needed = vec![0; self.segments.len()];
        for table in self.index.tables() {
            needed[self.segment_of(table.offset).index()] += self.bytes_after_move(table);
        }
        for (id, extent) in self.segment_ids().zip(fills) {
            // A segment that has taken tables meanwhile would seem emptier than it is.
            if extent == self.extent(id) && self.segment(id).opened_at.load(Relaxed) < opened {
                self.note_needed(id, || needed[id.index()]);
            }
        }
    }

    fn note_needed(&self, id: SegmentId, needed: impl FnOnce() -> usize) {
        if let Some(extent) = self.extent(id).filter(|extent| extent.stream == Stream::Index)
            && self.segment(id).state() == State::Sealed
        {
            self.raise_dead(id, extent.fill.saturating_sub(needed()));
        }
    }

    fn tables_in(&self, id: SegmentId) -> impl Iterator<Item = Table<'_>> {
        let tables = self.index.tables();
        tables.filter(move |table| self.segment_of(table.offset) == id)
    }

    fn bytes_after_move(&self, table: Table<'_>) -> usize {
        self.index.sizing().lines_after_move(table.len(), self.index.population(table.bucket))
            * LINE_BYTES
    }
}
