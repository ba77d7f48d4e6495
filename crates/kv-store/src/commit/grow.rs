//! Finding a slot for a new entry. The writer that finds a table crowded grows it.

use std::time::Duration;

use kv_heap::host::{self, Stopwatch};

use super::rebuild::Interrupted;
use crate::format::LINE_BYTES;
use crate::index::{Address, BucketId, Table, Vacancy};
use crate::log::Stream;
use crate::{Error, Store, Writer};

const RETRY_PAUSE: Duration = Duration::from_micros(200);

impl<'a> Writer<'a> {
    /// Needs the bucket's lock and no lane. Places found earlier in the bucket become invalid.
    #[inline]
    pub(crate) fn vacancy(&self, address: Address) -> Result<Vacancy<'a>, Error> {
        self.store.ready_vacancy(address).map_or_else(|| self.grow_for(address), Ok)
    }

    #[cold]
    fn grow_for(&self, address: Address) -> Result<Vacancy<'a>, Error> {
        let began = Stopwatch::start();
        loop {
            let grown = self.refit(address.bucket, false);
            // A crowded table still serves if it cannot grow just now.
            let table = self.store.index.table(address.bucket);
            if let Some(vacancy) = table.and_then(|t| self.store.vacancy_in(t, address)) {
                return Ok(vacancy);
            }
            let Err(Interrupted { by }) = grown? else { return Err(Error::OutOfMemory) };
            if began.elapsed() > self.lock_timeout {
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
        let (store, sizing) = (self.store, self.store.index.sizing());
        let table = store.index.table(bucket);
        let population = table.map_or(0, |table| table.count_live());
        store.index.set_population(bucket, population);
        if !always
            && table.is_some_and(|t| t.is_sound() && !sizing.is_crowded(t.len(), population + 1))
        {
            return Ok(Ok(()));
        }
        let lines = sizing.lines_for(population + 1);
        let mut lane = self.reserve(store.tier_for_tables(), Stream::Index, lines * LINE_BYTES)?;
        Ok(self.rebuild(bucket, lines, &mut lane))
    }
}

impl Store {
    /// `None` if the table must grow first.
    #[inline(always)]
    pub(crate) fn ready_vacancy(&self, address: Address) -> Option<Vacancy<'_>> {
        let table = self.index.table(address.bucket)?;
        if self.index.is_crowded(table) { None } else { self.vacancy_in(table, address) }
    }

    #[inline(always)]
    fn vacancy_in<'t>(&self, table: Table<'t>, address: Address) -> Option<Vacancy<'t>> {
        // An entry that has gone may still be on a persistent medium, where it must stay in reach.
        let forgets = self.medium.is_none();
        let vacancy = table.vacancy(address.pattern, self.index.ghosts().clock(), forgets)?;
        self.write_back(table.home_line(address.pattern));
        Some(vacancy)
    }
}
