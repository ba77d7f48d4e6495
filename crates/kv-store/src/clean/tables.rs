//! Cleaning segments of tables. This is also how the index shrinks.

use std::sync::atomic::Ordering::Relaxed;

use super::pass::{Blocked, Pass};
use super::policy::Plan;
use crate::Store;
use crate::format::LINE_BYTES;
use crate::index::{BucketId, Table};
use crate::log::{Destination, SegmentId, State, Stream};

impl Pass<'_, '_> {
    /// Moves the tables out of the victim, from this bucket on, even if some are held. Returns the
    /// bucket at which it stopped, if it had moved `most_bytes` before the end.
    pub fn move_tables(
        &mut self,
        first: usize,
        most_bytes: usize,
    ) -> Result<Option<usize>, Blocked> {
        let store = self.writer.store();
        let mut result = Ok(None);
        for table in store.tables_in(self.victim.id, first) {
            if self.plan == Plan::Scan {
                self.staying.add(store.bytes_after_move(table), 0);
                continue;
            } else if self.moved_bytes >= most_bytes {
                return Ok(Some(table.bucket.index()));
            }
            match self.move_table(table.bucket) {
                Err(Blocked::Held) => result = Err(Blocked::Held),
                other => other?,
            }
        }
        result
    }

    fn move_table(&mut self, bucket: BucketId) -> Result<(), Blocked> {
        let (writer, store) = (self.writer, self.writer.store());
        let locked = writer.commit.try_bucket(bucket).ok_or(Blocked::Held)?;
        let Some(table) =
            store.index.table(bucket).filter(|t| store.log.segment_of(t.offset) == self.victim.id)
        else {
            return Ok(());
        };
        let lines = store.index.sizing().lines_after_move(table.len(), table.count_live());
        let lane = self
            .room_for(Destination { tier: self.tier, stream: Stream::Index }, lines * LINE_BYTES)?;
        locked.replace_table(lines, lane)?;
        self.moved_bytes += lines * LINE_BYTES;
        Ok(())
    }
}

impl Store {
    /// Counts what shrinking would win in one segment of tables, picked at random, as dead.
    pub(super) fn recount_some_tables(&self) {
        let dice = self.hash(&self.log.opened().to_le_bytes());
        // A larger directory takes longer to read, so it is read less often.
        if (dice >> 32).is_multiple_of(self.geometry.buckets.div_ceil(1024) as u64)
            && let Some(table) = self.index.table(self.index.bucket_of(dice))
        {
            let id = self.log.segment_of(table.offset);
            self.note_needed(id, || {
                self.tables_in(id, 0).map(|table| self.bytes_after_move(table)).sum()
            });
        }
    }

    /// The same for every segment of tables.
    pub(super) fn recount_all_tables(&self) {
        let opened = self.log.opened();
        let fills: Vec<_> = self.log.segment_ids().map(|id| self.log.extent(id)).collect();
        let mut needed = vec![0; self.geometry.end_segment];
        for table in self.index.tables() {
            needed[self.log.segment_of(table.offset).index()] += self.bytes_after_move(table);
        }
        for (id, extent) in self.log.segment_ids().zip(fills) {
            // A segment that has taken tables meanwhile would seem emptier than it is.
            if extent == self.log.extent(id)
                && self.log.segment(id).opened_at.load(Relaxed) < opened
            {
                self.note_needed(id, || needed[id.index()]);
            }
        }
    }

    fn note_needed(&self, id: SegmentId, needed: impl FnOnce() -> usize) {
        if let Some(extent) = self.log.extent(id).filter(|extent| extent.stream == Stream::Index)
            && self.log.segment(id).state() == State::Sealed
        {
            self.log.raise_dead(id, extent.fill.saturating_sub(needed()));
        }
    }

    fn tables_in(&self, id: SegmentId, first_bucket: usize) -> impl Iterator<Item = Table<'_>> {
        let buckets = first_bucket..self.geometry.buckets;
        let tables =
            buckets.filter_map(|number| self.index.table(self.index.bucket_of(number as u64)));
        tables.filter(move |table| self.log.segment_of(table.offset) == id)
    }

    fn bytes_after_move(&self, table: Table<'_>) -> usize {
        self.index.sizing().lines_after_move(table.len(), self.index.population(table.bucket))
            * LINE_BYTES
    }
}
