use std::cell::RefCell;

use crate::commit::Committer;
use crate::format::MAX_RECORD_BYTES;
use crate::{Caller, Error, Reader, Store, ThreadCounters};

/// How much private memory a [`Writer`] needs. Most calls touch none of it.
pub const SCRATCH_BYTES: usize = 3 * MAX_RECORD_BYTES;

/// Changes the cache, and cleans it when room is short. Its operations are in `ops/`.
pub struct Writer<'a> {
    pub(crate) commit: Committer<'a>,
    /// Room for an old value, and for the record being made from it.
    pub(crate) assembly: RefCell<&'a mut [u8]>,
    /// Room for the records being cleaned, which can happen in the middle of any write.
    pub(crate) batch: RefCell<&'a mut [u8]>,
}

impl Store {
    /// `scratch` must have at least [`SCRATCH_BYTES`].
    #[inline(always)]
    pub fn writer<'a>(&'a self, caller: &Caller, scratch: &'a mut [u8]) -> Writer<'a> {
        let (assembly, batch) = scratch[..SCRATCH_BYTES].split_at_mut(2 * MAX_RECORD_BYTES);
        Writer {
            commit: Committer::new(self, caller),
            assembly: RefCell::new(assembly),
            batch: RefCell::new(batch),
        }
    }
}

impl<'a> Writer<'a> {
    /// Makes a held lock an immediate [`Error::LockTimeout`], which is not counted, and a slow
    /// disk an [`Error::BackupBusy`]. This is for a thread that has other work, and will try again.
    pub fn without_waiting(self) -> Self {
        Self { commit: self.commit.without_waiting(), ..self }
    }

    #[inline(always)]
    pub fn store(&self) -> &'a Store {
        self.commit.store()
    }

    #[inline(always)]
    pub fn counters(&self) -> ThreadCounters<'a> {
        self.commit.counters()
    }

    pub fn reader(&self) -> Reader<'a, ThreadCounters<'a>> {
        self.store().reader(self.counters())
    }

    /// Waits until all writes that ended before this call are in the backup.
    pub fn sync(&self) -> Result<(), Error> {
        self.commit.sync()
    }

    /// Whether a write has been tried whose result nobody may see before a [sync](Writer::sync).
    /// That includes one that changed nothing, since what it found may not be on disk.
    #[inline(always)]
    pub fn owes_sync(&self) -> bool {
        self.commit.owes_sync()
    }
}
