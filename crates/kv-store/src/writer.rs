use std::cell::{Cell, RefCell};

use crate::commit::Committer;
use crate::format::MAX_RECORD_BYTES;
use crate::{Caller, Error, OwnCounters, Reader, Store, ThreadCounters};

/// How much private memory a [`Writer`] needs. Most calls touch none of it.
pub const SCRATCH_BYTES: usize = 3 * MAX_RECORD_BYTES;

/// Changes the cache, and cleans it when room is short. Its operations are in `ops/`.
pub struct Writer<'a, R = Retrying<'a>> {
    pub(crate) commit: Committer<'a>,
    pub(crate) retries: R,
}

/// What a writer needs for going on after its first attempt.
pub struct Retrying<'a> {
    /// Whether it restores or repairs, and so may use all but the last free segment.
    pub(crate) packs_tightly: Cell<bool>,
    /// Whether the backup has let a write through.
    pub(crate) has_written: Cell<bool>,
    /// Room for an old value, and for the record being made from it.
    pub(crate) assembly: RefCell<&'a mut [u8]>,
    /// Room for the records being cleaned, which can happen in the middle of any write.
    pub(crate) batch: RefCell<&'a mut [u8]>,
}

/// Makes a writer give up after its first attempt. It runs the same operations, but the compiler can
/// leave out all that is rare. After any error, the call has had no effect.
pub struct Once;

/// [`Retrying`] or [`Once`].
pub trait Retries<'a>: Sized {
    fn of<'w>(writer: &'w Writer<'a, Self>) -> Option<&'w Writer<'a>>;
}

impl<'a> Retries<'a> for Retrying<'a> {
    #[inline(always)]
    fn of<'w>(writer: &'w Writer<'a>) -> Option<&'w Writer<'a>> {
        Some(writer)
    }
}

impl<'a> Retries<'a> for Once {
    #[inline(always)]
    fn of<'w>(_: &'w Writer<'a, Self>) -> Option<&'w Writer<'a>> {
        None
    }
}

impl Store {
    /// `scratch` must have at least [`SCRATCH_BYTES`].
    #[inline]
    pub fn writer<'a>(&'a self, caller: &Caller, scratch: &'a mut [u8]) -> Writer<'a> {
        let (assembly, batch) = scratch[..SCRATCH_BYTES].split_at_mut(2 * MAX_RECORD_BYTES);
        let retries = Retrying {
            packs_tightly: Cell::new(false),
            has_written: Cell::new(false),
            assembly: RefCell::new(assembly),
            batch: RefCell::new(batch),
        };
        Writer { commit: Committer::new(self, caller), retries }
    }

    /// Whether it has one tier, and no persistent memory.
    pub fn is_plain(&self) -> bool {
        !self.is_tiered() && !self.geometry.shape.persistent
    }

    /// The heap must be [plain](Store::is_plain), and the counters the caller's.
    #[inline(always)]
    pub fn writer_for_one_attempt<'a>(
        &'a self,
        caller: &Caller,
        counters: &'a OwnCounters,
    ) -> Writer<'a, Once> {
        debug_assert!(self.is_plain());
        Writer { commit: Committer::for_usual_case(self, caller, counters.get()), retries: Once }
    }
}

impl<'a, R: Retries<'a>> Writer<'a, R> {
    #[inline(always)]
    pub fn store(&self) -> &'a Store {
        self.commit.store()
    }

    #[inline(always)]
    pub fn counters(&self) -> ThreadCounters<'a> {
        self.commit.counters()
    }

    /// For all that goes beyond the first attempt at a usual write.
    #[inline(always)]
    pub fn retrying(&self) -> Result<&Writer<'a>, Error> {
        R::of(self).ok_or(Error::Contended)
    }
}

impl<'a> Writer<'a> {
    /// Makes a lock that cannot be taken over an immediate [`Error::LockTimeout`], which is not counted, and a slow
    /// disk an [`Error::BackupBusy`]. This is for a thread that has other work, and will try again.
    pub fn without_waiting(self) -> Self {
        Self { commit: self.commit.without_waiting(), ..self }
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
        self.commit.syncs_always() && self.retries.has_written.get()
    }
}
