use std::cell::RefCell;
use std::time::Duration;

use kv_heap::{Guard, Lock, Owner, Refusal};

use crate::format::MAX_RECORD_BYTES;
use crate::{BlockId, Counter, Error, Reader, Store, Tally};

/// How much private memory a [`Writer`] needs. Most calls touch none of it.
pub const SCRATCH_BYTES: usize = 3 * MAX_RECORD_BYTES;

/// The thread on whose behalf a call is made.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub owner: Owner,
    pub block: BlockId,
    /// How long to wait for a lock that a living owner holds.
    pub patience: Duration,
}

/// Changes the cache, and cleans it when room is short.
pub struct Writer<'a> {
    pub(crate) store: &'a Store,
    pub(crate) owner: Owner,
    pub(crate) patience: Duration,
    pub(crate) tally: Tally<'a>,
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
            patience: caller.patience,
            tally: self.tally(caller.block),
            assembly: RefCell::new(assembly),
            batch: RefCell::new(batch),
        }
    }
}

impl<'a> Writer<'a> {
    pub fn reader(&self) -> Reader<'a, Tally<'a>> {
        self.store.reader(self.tally)
    }

    #[inline(always)]
    pub(crate) fn wait_for(&self, lock: &'a Lock) -> Result<Guard<'a>, Error> {
        lock.lock(self.owner, &*self.store.liveness, self.patience).map_err(|refusal| match refusal
        {
            Refusal::HeldBy(owner) => self.timed_out(owner),
            Refusal::Unverifiable(owner) => Error::Unverifiable(owner),
        })
    }

    #[cold]
    pub(crate) fn timed_out(&self, holder: Owner) -> Error {
        self.tally.count(Counter::LockTimeouts);
        Error::LockTimeout(holder)
    }
}
