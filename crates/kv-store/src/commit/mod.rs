//! The one way in which the cache's contents change.
//!
//! A change is prepared where nobody looks, and then takes effect with one 8-byte exchange of a
//! slot: see [`Committer::swap`]. So a process that dies before that has changed nothing, and one
//! that dies after it has finished. Two kinds of callers may change a slot:
//!
//! - A writer, which holds the bucket's lock: [`LockedBucket`].
//! - A cleaner, which takes no bucket's lock, and only moves or drops records: [`Hazard`].
//!
//! Either may be stopped just before its exchange. So each announces it first, and whoever goes on
//! without them makes it fail: see `fence.rs`.
//!
//! This module alone notes changes in the backup's journal, and writes them back to persistent
//! memory. It does not know which operation it serves. It never cleans, and a change never waits:
//! whatever is in the way is reported as an [`Obstacle`].

mod append;
mod bucket;
mod cleaner;
mod fence;
mod flush;
mod journal;
mod lock;
mod persist;
mod slot;
mod table;

use std::sync::Arc;
use std::time::Duration;

use kv_heap::{Life, Mapping, Medium, Owner, WriteBack};

pub(crate) use append::Leftovers;
pub(crate) use bucket::{Lineage, LockedBucket};
pub(crate) use cleaner::{Cleaner, Cleaners, Hazard};
pub use journal::{BackupFigures, Journal, LogMark, Round, SyncTicket};
pub(crate) use lock::NotLocked;
pub(crate) use slot::SlotAccess;

use crate::error::Raced;
use crate::log::Destination;
use crate::{BlockId, Counter, Error, Geometry, Store, ThreadCounters};

/// The thread on whose behalf a call is made.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// No two threads may use the same one at once: see [`Owner::thread`].
    pub owner: Owner,
    pub block: BlockId,
    /// How long to wait for a lock that cannot be taken from its holder.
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

/// Why a change was not made, although it may succeed later.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Obstacle {
    /// Somebody else changed the entry first.
    Raced,
    /// The bucket's lock has been taken from us.
    Revoked,
    /// All of these lanes are held.
    NoLane(Destination),
    /// This lane needs a new segment.
    NoRoom {
        lane: u16,
        bytes: u32,
        /// Whether the record takes the place of one that is as large.
        is_exchange: bool,
    },
    /// The bucket's table must grow.
    NoVacancy,
    /// A 0.1 client's cleaner is at work in the bucket.
    LegacyCleaner,
    /// The backup must catch up before it takes so many bytes more.
    JournalFull {
        bytes: u32,
    },
    /// Only damage uses up a bucket's cas tokens.
    NoTokens,
    Retired,
}

impl From<Raced> for Obstacle {
    fn from(_: Raced) -> Self {
        Self::Raced
    }
}

/// One thread's means of changing a heap.
#[derive(Clone, Copy)]
pub(crate) struct Committer<'a> {
    store: &'a Store,
    owner: Owner,
    counters: ThreadCounters<'a>,
    lock_timeout: Duration,
    waits: bool,
    /// See `ops/alias.rs`.
    issues_aliased_tokens: bool,
    /// Whether the heap is plain, and anything rare ends the attempt. The compiler knows this, and
    /// leaves the rest out.
    is_usual_case: bool,
    /// `None` also while the heap is being restored.
    journal: Option<&'a Journal>,
}

impl<'a> Committer<'a> {
    #[inline(always)]
    pub fn new(store: &'a Store, caller: &Caller) -> Self {
        let counters = store.thread_counters(caller.block);
        Self { is_usual_case: false, ..Self::for_usual_case(store, caller, counters) }
    }

    #[inline(always)]
    pub fn for_usual_case(store: &'a Store, caller: &Caller, counters: ThreadCounters<'a>) -> Self {
        Self {
            store,
            owner: caller.owner,
            counters,
            lock_timeout: caller.lock_timeout,
            waits: true,
            issues_aliased_tokens: false,
            is_usual_case: true,
            journal: store.journal(),
        }
    }

    /// Where a new record goes, if its item's whole value has `len` bytes.
    #[inline(always)]
    pub fn destination_of_item(&self, len: usize, hash: u64) -> Destination {
        if self.is_usual_case {
            Destination::ANY
        } else {
            self.store.log.destination_of_item(len, hash)
        }
    }

    pub fn without_waiting(self) -> Self {
        Self { waits: false, ..self }
    }

    pub fn with_aliased_tokens(self) -> Self {
        Self { issues_aliased_tokens: true, ..self }
    }

    /// For filling a heap from its backup, which has all these changes already.
    pub fn for_restoring(self) -> Self {
        Self { journal: None, ..self }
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

    #[cold]
    pub fn timed_out(&self, holder: Owner) -> Error {
        if self.store.liveness().life_of(holder) == Life::Unknown {
            return Error::Unverifiable(holder.process());
        }
        self.counters.add(Counter::LockTimeouts, self.waits.into());
        Error::LockTimeout(holder.process())
    }
}
