use std::cell::{Cell, RefCell};
use std::time::Duration;

use kv_heap::{Guard, Life, Lock, Owner, Refusal};

use crate::format::MAX_RECORD_BYTES;
use crate::{BlockId, Counter, Error, Journal, Reader, Store, ThreadCounters};

/// How much private memory a [`Writer`] needs. Most calls touch none of it.
pub const SCRATCH_BYTES: usize = 3 * MAX_RECORD_BYTES;

/// The thread on whose behalf a call is made.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub owner: Owner,
    pub block: BlockId,
    /// How long to wait for a lock that a living owner holds.
    pub lock_timeout: Duration,
}

/// Changes the cache, and cleans it when room is short.
pub struct Writer<'a> {
    pub(crate) store: &'a Store,
    pub(crate) owner: Owner,
    pub(crate) lock_timeout: Duration,
    pub(crate) waits: bool,
    /// Whether it restores or repairs, and so keeps to one lane, and may use all but the last free
    /// segment.
    pub(crate) packs_tightly: Cell<bool>,
    /// `None` also while the heap is being restored.
    pub(crate) journal: Option<&'a Journal>,
    /// Whether the journal has let a write through.
    pub(crate) admitted: Cell<bool>,
    pub(crate) counters: ThreadCounters<'a>,
    /// Room for an old value, and for the record being made from it.
    pub(crate) assembly: RefCell<&'a mut [u8]>,
    /// Room for the records being cleaned, which can happen in the middle of any write.
    pub(crate) batch: RefCell<&'a mut [u8]>,
}

impl Store {
    /// `scratch` must have at least [`SCRATCH_BYTES`].
    #[inline]
    pub fn writer<'a>(&'a self, caller: &Caller, scratch: &'a mut [u8]) -> Writer<'a> {
        let (assembly, batch) = scratch[..SCRATCH_BYTES].split_at_mut(2 * MAX_RECORD_BYTES);
        Writer {
            store: self,
            owner: caller.owner,
            lock_timeout: caller.lock_timeout,
            waits: true,
            packs_tightly: Cell::new(false),
            journal: self.journal(),
            admitted: Cell::new(false),
            counters: self.thread_counters(caller.block),
            assembly: RefCell::new(assembly),
            batch: RefCell::new(batch),
        }
    }
}

impl<'a> Writer<'a> {
    /// Makes a held lock an immediate [`Error::LockTimeout`], which is not counted, and a slow
    /// disk an [`Error::BackupBusy`]. This is for a thread that has other work, and will try again.
    pub fn without_waiting(self) -> Self {
        Self { waits: false, ..self }
    }

    pub fn store(&self) -> &'a Store {
        self.store
    }

    pub fn counters(&self) -> ThreadCounters<'a> {
        self.counters
    }

    pub fn reader(&self) -> Reader<'a, ThreadCounters<'a>> {
        self.store.reader(self.counters)
    }

    #[inline(always)]
    pub(crate) fn wait_for(&self, lock: &'a Lock) -> Result<Guard<'a>, Error> {
        let lock_timeout = if self.waits { self.lock_timeout } else { Duration::ZERO };
        lock.lock(self.owner, &*self.store.liveness, lock_timeout).map_err(
            |refusal| match refusal {
                Refusal::HeldBy(owner) => self.timed_out(owner),
                Refusal::Unverifiable(owner) => Error::Unverifiable(owner),
            },
        )
    }

    #[cold]
    pub(crate) fn timed_out(&self, holder: Owner) -> Error {
        if self.store.liveness.life_of(holder) == Life::Unknown {
            return Error::Unverifiable(holder);
        }
        self.counters.add(Counter::LockTimeouts, self.waits.into());
        Error::LockTimeout(holder)
    }
}
