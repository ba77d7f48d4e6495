//! The one way in which the cache's contents change.
//!
//! A change is prepared where nobody looks, and then takes effect with one 8-byte exchange of a
//! slot: see [`Committer::swap`]. So a process that dies before that has changed nothing, and one
//! that dies after it has finished. Two kinds of callers may change a slot:
//!
//! - A writer, which holds the bucket's lock: [`LockedBucket`].
//! - A cleaner, which takes no bucket's lock, and only moves or drops records: [`Hazard`].
//!
//! This module alone notes changes in the backup's journal, and writes them back to persistent
//! memory. It does not know which operation it serves. It never cleans: when the log is full it
//! reports [`Failure::NoRoom`].

mod append;
mod bucket;
mod cleaner;
mod flush;
mod journal;
mod persist;
mod slot;
mod table;

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use kv_heap::{Guard, Life, Lock, Mapping, Medium, Owner, Refusal, WriteBack};

pub(crate) use bucket::{Lineage, LockedBucket};
pub(crate) use cleaner::{Cleaner, Cleaners, Hazard};
pub use journal::{BackupFigures, Journal, Round, SyncTicket};
pub(crate) use slot::SlotAccess;
pub(crate) use table::Replacement;

use crate::error::Raced;
use crate::log::{LaneChoice, Tier};
use crate::{BlockId, Counter, Error, Geometry, Store, ThreadCounters};

/// The thread on whose behalf a call is made.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub owner: Owner,
    pub block: BlockId,
    /// How long to wait for a lock that a living owner holds.
    pub lock_timeout: Duration,
}

/// What makes changes outlast a power cut. Most heaps have neither.
pub(crate) struct Durability {
    journal: Option<Journal>,
    medium: Option<Arc<dyn Medium>>,
}

impl Durability {
    pub fn map(heap: &Mapping, geometry: &Geometry) -> Self {
        let medium = geometry.shape.persistent.then(|| Arc::new(WriteBack::of_this_cpu()) as _);
        Self { journal: Journal::map(heap, geometry), medium }
    }

    #[cfg(feature = "testing")]
    pub fn simulate(&mut self, medium: Arc<dyn Medium>) {
        self.medium = Some(medium);
    }
}

/// Why a change was not made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// Somebody else was faster: look at the entry again.
    Retry,
    /// This part of the log must be cleaned first.
    NoRoom(Tier),
    Error(Error),
}

impl From<Raced> for Failure {
    fn from(_: Raced) -> Self {
        Self::Retry
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// One thread's means of changing a heap.
pub(crate) struct Committer<'a> {
    store: &'a Store,
    owner: Owner,
    counters: ThreadCounters<'a>,
    lock_timeout: Duration,
    waits: bool,
    /// Whether it restores or repairs, and so keeps to one lane, and may use all but the last free
    /// segment.
    packs_tightly: Cell<bool>,
    /// `None` also while the heap is being restored.
    journal: Option<&'a Journal>,
    /// Whether the journal has let a write through.
    admitted: Cell<bool>,
}

impl<'a> Committer<'a> {
    #[inline(always)]
    pub fn new(store: &'a Store, caller: &Caller) -> Self {
        Self {
            store,
            owner: caller.owner,
            counters: store.thread_counters(caller.block),
            lock_timeout: caller.lock_timeout,
            waits: true,
            packs_tightly: Cell::new(false),
            journal: store.journal(),
            admitted: Cell::new(false),
        }
    }

    pub fn without_waiting(self) -> Self {
        Self { waits: false, ..self }
    }

    /// For filling a heap from its backup, which has all these changes already.
    pub fn for_restoring(self) -> Self {
        Self { journal: None, packs_tightly: Cell::new(true), ..self }
    }

    /// Runs `work` with the room that a restore may use.
    pub fn packing_tightly<T>(&self, work: impl FnOnce() -> T) -> T {
        let before = self.packs_tightly.replace(true);
        let result = work();
        self.packs_tightly.set(before);
        result
    }

    #[inline(always)]
    pub fn store(&self) -> &'a Store {
        self.store
    }

    #[inline(always)]
    pub fn owner(&self) -> Owner {
        self.owner
    }

    #[inline(always)]
    pub fn counters(&self) -> ThreadCounters<'a> {
        self.counters
    }

    pub fn lock_timeout(&self) -> Duration {
        self.lock_timeout
    }

    pub fn waits(&self) -> bool {
        self.waits
    }

    #[inline(always)]
    fn lane_choice(&self) -> LaneChoice {
        if self.packs_tightly.get() { LaneChoice::First } else { LaneChoice::ByCpu }
    }

    #[inline(always)]
    fn time_to_wait(&self) -> Duration {
        if self.waits { self.lock_timeout } else { Duration::ZERO }
    }

    #[inline(always)]
    pub fn wait_for(&self, lock: &'a Lock) -> Result<Guard<'a>, Error> {
        match lock.try_lock(self.owner) {
            Some(guard) => Ok(guard),
            None => self.wait_for_holder(lock),
        }
    }

    #[cold]
    fn wait_for_holder(&self, lock: &'a Lock) -> Result<Guard<'a>, Error> {
        lock.lock(self.owner, self.store.liveness(), self.time_to_wait())
            .map_err(|refusal| self.refused(refusal))
    }

    #[cold]
    fn refused(&self, refusal: Refusal) -> Error {
        match refusal {
            Refusal::HeldBy(holder) => self.timed_out(holder),
            Refusal::Unverifiable(holder) => Error::Unverifiable(holder),
        }
    }

    #[cold]
    pub fn timed_out(&self, holder: Owner) -> Error {
        if self.store.liveness().life_of(holder) == Life::Unknown {
            return Error::Unverifiable(holder);
        }
        self.counters.add(Counter::LockTimeouts, self.waits.into());
        Error::LockTimeout(holder)
    }
}
