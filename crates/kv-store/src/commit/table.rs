//! Replacing a bucket's table with a copy: to grow it, shrink it, move it or heal it.
//!
//! The writer that finds a table crowded grows it. The copy commits with one exchange of the
//! bucket's word in the directory.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use kv_heap::Owner;
use kv_heap::host::{self, Stopwatch};

use super::{Failure, LockedBucket};
use crate::crash::{self, Point};
use crate::format::LINE_BYTES;
use crate::index::{Address, Descriptor, Place, Table};
use crate::log::Appender;
use crate::{Counter, Error};

const RETRY_PAUSE: Duration = Duration::from_micros(200);

/// What came of an attempt to replace a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Replacement {
    Done,
    /// A cleaner was in the way, and the old table stands.
    Interrupted {
        by: Option<Owner>,
    },
}

impl<'a> LockedBucket<'_, 'a> {
    /// A slot for a new entry. Places that were found earlier in the bucket become invalid.
    #[inline(always)]
    pub(super) fn vacancy(&self, address: Address) -> Result<Place<'a>, Failure> {
        let index = &self.commit.store.index;
        if let Some(table) = index.table(self.id)
            && !index.is_crowded(table)
            && let Some(vacancy) = self.vacancy_in(table, address)
        {
            return Ok(vacancy);
        }
        self.grow_for(address)
    }

    #[inline(always)]
    fn vacancy_in(&self, table: Table<'a>, address: Address) -> Option<Place<'a>> {
        let store = self.commit.store;
        // An entry that has gone may still be on a persistent medium, where it must stay in reach.
        let forgets = !store.is_persistent();
        let vacancy = table.vacancy(address.pattern, store.index.ghosts().clock(), forgets)?;
        store.write_back(table.home_line(address.pattern));
        Some(vacancy)
    }

    #[cold]
    fn grow_for(&self, address: Address) -> Result<Place<'a>, Failure> {
        let (commit, began) = (self.commit, Stopwatch::start());
        loop {
            let grown =
                if self.needs_larger_table() { self.refit() } else { Ok(Replacement::Done) };
            if let Err(no_room @ Failure::NoRoom(_)) = grown
                && !self.last_resort.get()
            {
                return Err(no_room);
            }
            // A crowded table still serves if it cannot grow just now.
            if let Some(table) = commit.store.index.table(self.id)
                && let Some(vacancy) = self.vacancy_in(table, address)
            {
                return Ok(vacancy);
            }
            let Replacement::Interrupted { by } = grown? else {
                return Err(Error::OutOfMemory.into());
            };
            if began.elapsed() > commit.lock_timeout {
                return Err(by.map_or(Error::Contended, |owner| commit.timed_out(owner)).into());
            }
            host::sleep(RETRY_PAUSE);
        }
    }

    /// It counts the entries, since the population is only a hint.
    fn needs_larger_table(&self) -> bool {
        let index = &self.commit.store.index;
        let Some(table) = index.table(self.id) else { return true };
        index.set_population(self.id, table.count_live());
        !table.is_sound() || index.is_crowded(table)
    }

    /// Replaces the table with one that suits its entries, and one more.
    pub fn refit(&self) -> Result<Replacement, Failure> {
        let store = self.commit.store;
        let entries = store.index.table(self.id).map_or(0, Table::count_live);
        let lines = store.index.sizing().lines_for(entries + 1);
        let mut lane =
            self.lane_with_room(store.log.destination_of_tables(), lines * LINE_BYTES)?;
        Ok(self.replace_table(lines, &mut lane))
    }

    /// The lane must have room for `lines` lines, and those must be enough.
    pub fn replace_table(&self, lines: usize, lane: &mut Appender<'_>) -> Replacement {
        let (commit, store, index) = (self.commit, self.commit.store, &self.commit.store.index);
        let (word, bytes) = (index.directory_word(self.id), lines * LINE_BYTES);
        debug_assert!(lane.room() >= bytes);
        let frozen = index.freeze(self.id);
        if let Some(cleaner) = store.lingering_cleaner(self.id) {
            index.unfreeze(self.id);
            return Replacement::Interrupted { by: Some(cleaner) };
        }
        crash::at(Point::TableFrozen);
        let (old, new) = (index.table_at(self.id, frozen), Descriptor::new(lane.offset(), lines));
        let population = index.copy_table(self.id, old, new);
        commit.advance(lane, bytes, 0);
        if let Some(old) = old {
            store.log.add_dead(old.offset, old.bytes());
        }
        crash::at(Point::TableCopied);
        // It publishes the copy to `Index::descriptor`. It is also ordered with `Cleaner::enter`.
        if word.compare_exchange(frozen.0, new.0, SeqCst, SeqCst).is_err() {
            store.log.add_dead(new.offset(), bytes);
            return Replacement::Interrupted { by: None };
        }
        crash::at(Point::TableSwitched);
        store.persist(word);
        index.set_population(self.id, population);
        commit.counters.count(Counter::IndexRebuilds);
        Replacement::Done
    }
}
