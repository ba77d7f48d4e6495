//! Finding a slot for a new entry. The writer that finds a table crowded grows it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use kv_heap::host::{self, Stopwatch};

use super::rebuild::Interrupted;
use super::{BucketId, Probe, Slot, Table, Vacancy};
use crate::format::LINE_BYTES;
use crate::log::Stream;
use crate::{Error, Store, Writer};

const RETRY_PAUSE: Duration = Duration::from_micros(200);

impl<'a> Writer<'a> {
    /// Needs the bucket's lock and no lane. Places found earlier in the bucket become invalid.
    #[inline]
    pub(crate) fn vacancy(&self, probe: Probe) -> Result<Vacancy<'a>, Error> {
        self.store.ready_vacancy(probe).map_or_else(|| self.grow_for(probe), Ok)
    }

    #[cold]
    fn grow_for(&self, probe: Probe) -> Result<Vacancy<'a>, Error> {
        let began = Stopwatch::start();
        loop {
            let grown = self.refit(probe.bucket, false);
            // A crowded table still serves if it cannot grow just now.
            let table = self.store.table(probe.bucket);
            if let Some(vacancy) = table.and_then(|t| self.store.vacancy_in(t, probe)) {
                return Ok(vacancy);
            }
            let Err(Interrupted { by }) = grown? else { return Err(Error::OutOfMemory) };
            if began.elapsed() > self.patience {
                return Err(by.map_or(Error::Contended, |owner| self.timed_out(owner)));
            }
            host::sleep(RETRY_PAUSE);
        }
    }

    /// Rebuilds the table if it has no room for one more entry, is damaged, or `always` says so.
    /// Needs the bucket's lock.
    pub(crate) fn refit(
        &self,
        bucket: BucketId,
        always: bool,
    ) -> Result<Result<(), Interrupted>, Error> {
        let (store, geometry) = (self.store, &self.store.geometry);
        let table = store.table(bucket);
        let population = table.map_or(0, |table| table.count_live());
        store.set_population(bucket, population);
        if !always
            && table.is_some_and(|t| t.is_sound() && !geometry.is_crowded(t.len(), population + 1))
        {
            return Ok(Ok(()));
        }
        let lines = geometry.lines_for(population + 1);
        let mut lane = self.reserve(store.tier_for_tables(), Stream::Index, lines * LINE_BYTES)?;
        Ok(self.rebuild(bucket, lines, &mut lane))
    }
}

impl Store {
    /// `None` if the table must grow first.
    #[inline(always)]
    pub(crate) fn ready_vacancy(&self, probe: Probe) -> Option<Vacancy<'_>> {
        let (table, entries) = (self.table(probe.bucket)?, self.population(probe.bucket) + 1);
        if self.geometry.is_crowded(table.len(), entries) {
            None
        } else {
            self.vacancy_in(table, probe)
        }
    }

    #[inline(always)]
    fn vacancy_in<'t>(&self, table: Table<'t>, probe: Probe) -> Option<Vacancy<'t>> {
        // An entry that has gone may still be on a persistent medium, where it must stay in reach.
        let forgets = self.medium.is_none();
        let vacancy = table.vacancy(probe.pattern, self.ghost_clock(), forgets)?;
        self.write_back(table.home_line(probe.pattern));
        Some(vacancy)
    }

    /// Whether a cache with a quarter more items would still have had the key.
    #[inline]
    pub(crate) fn is_near_ghost(&self, ghost: Slot) -> bool {
        ghost.ghost_age(self.ghost_clock()) < self.header.ghost_window.load(Relaxed) / 4
    }

    #[inline]
    pub(crate) fn ghost_clock(&self) -> u64 {
        self.header.ghost_clock.load(Relaxed)
    }

    /// Whether the key was evicted so recently that its return shows it to be in use.
    #[inline]
    pub(crate) fn is_fresh_ghost(&self, ghost: Slot) -> bool {
        ghost.ghost_age(self.ghost_clock()) < self.header.ghost_window.load(Relaxed)
    }
}
