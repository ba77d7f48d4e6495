//! Replacing a bucket's table with a copy: to grow it, shrink it, move it or heal it.
//!
//! The writer freezes the table, copies it, and commits with one exchange of the bucket's word in
//! the directory. Anyone can make that exchange fail by unfreezing the table.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::{LockedBucket, Obstacle};
use crate::Counter;
use crate::crash::{self, Point};
use crate::format::LINE_BYTES;
use crate::index::{Address, Descriptor, Table, Vacancy};
use crate::log::Appender;

impl<'a> LockedBucket<'a> {
    #[inline(always)]
    pub(super) fn vacancy(&self, address: Address) -> Result<Vacancy<'a>, Obstacle> {
        let index = &self.commit.store.index;
        let Some(table) = index.table(self.id) else { return Err(Obstacle::NoVacancy) };
        if index.is_crowded(table) && !self.accepts_crowding {
            return Err(Obstacle::NoVacancy);
        }
        // An entry that has gone may still be on a persistent medium, where it must stay in reach.
        let forgets = !self.commit.is_persistent();
        table.vacancy(address.pattern, index.ghosts().clock(), forgets).ok_or(Obstacle::NoVacancy)
    }

    /// Replaces the table if it is missing, crowded or damaged. Returns whether it did.
    pub fn grow_table(&self) -> Result<bool, Obstacle> {
        let index = &self.commit.store.index;
        self.forget_tokens();
        if let Some(table) = index.table(self.id) {
            // The population is only a hint.
            index.set_population(self.id, table.count_live());
            if table.is_sound() && !index.is_crowded(table) {
                return Ok(false);
            }
        }
        self.refit_table().map(|()| true)
    }

    /// Replaces the table with one that suits its entries, and one more.
    pub fn refit_table(&self) -> Result<(), Obstacle> {
        let store = self.commit.store;
        let entries = store.index.table(self.id).map_or(0, Table::count_live);
        let (lines, to) =
            (store.index.sizing().lines_for(entries + 1), store.log.destination_of_tables());
        self.replace_table(lines, &mut self.lane_with_room(to, lines * LINE_BYTES)?)
    }

    /// The lane must be one for tables, with room for `lines` lines, and those must be enough.
    pub fn replace_table(&self, lines: usize, lane: &mut Appender<'_>) -> Result<(), Obstacle> {
        let result = self.switch_to_copy(lines, lane);
        // Also if it failed: an earlier holder may have woken, and installed the bucket's first table.
        self.commit.store.persist(self.commit.store.index.directory_word(self.id));
        result
    }

    fn switch_to_copy(&self, lines: usize, lane: &mut Appender<'_>) -> Result<(), Obstacle> {
        let (commit, store, index) = (&self.commit, self.commit.store, &self.commit.store.index);
        let (word, bytes) = (index.directory_word(self.id), lines * LINE_BYTES);
        debug_assert!(lane.room() >= bytes);
        let frozen = index.freeze(self.id, lane.tag()).ok_or(Obstacle::Raced)?;
        // If the hold is renewed, whoever takes the lock later finds the table frozen.
        let settled = self.renew(|| true).and_then(|()| self.exclude_cleaners());
        if let Err(obstacle) = settled {
            index.unfreeze(self.id);
            return Err(obstacle);
        }
        crash::at(Point::TableFrozen);
        let (old, new) = (index.table_at(self.id, frozen), Descriptor::new(lane.offset(), lines));
        let population = index.copy_table(self.id, old, new);
        commit.advance(lane, bytes, 0);
        if let Some(old) = old.filter(|_| index.descriptor(self.id) == frozen) {
            store.log.add_dead(old.offset, old.bytes());
        }
        crash::at(Point::TableCopied);
        // It publishes the copy to `Index::descriptor`, and is ordered with the cleaners' steps.
        if word.compare_exchange(frozen.0, new.0, SeqCst, Relaxed).is_err() {
            store.log.add_dead(new.offset(), bytes);
            return Err(if self.is_held() { Obstacle::Raced } else { Obstacle::Revoked });
        }
        crash::at(Point::TableSwitched);
        index.set_population(self.id, population);
        commit.counters.count(Counter::IndexRebuilds);
        Ok(())
    }

    fn exclude_cleaners(&self) -> Result<(), Obstacle> {
        self.exclude_legacy_cleaners()?;
        self.fence_cleaners()
    }

    /// Fails if a cleaner that announces no single changes is at work in the bucket.
    pub fn exclude_legacy_cleaners(&self) -> Result<(), Obstacle> {
        match self.commit.store.legacy_cleaner_in(self.id) {
            Some(_) => Err(Obstacle::LegacyCleaner),
            None => Ok(()),
        }
    }
}
