//! A heap's birth, its adoption by a bookkeeper, and its clean shutdown. `state.rs` says why the
//! header's state is sequentially consistent.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use kv_heap::{FileId, host};

use crate::format::STAMP_OFFSET;
use crate::state::{CLEAN, CLOSING, HEADER_PAGE, IN_USE, REOPENING, RETIRED};
use crate::{Error, Placement, Settings, Store};

/// Names the page cache in which a heap lives: one file, during one boot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub boot_id: u128,
    pub file: FileId,
}

impl Origin {
    pub fn of(file: &File) -> io::Result<Self> {
        let boot_id = host::boot_id().map_err(|error| {
            io::Error::new(error.kind(), format!("cannot read the boot id from /proc: {error}"))
        })?;
        Ok(Self { boot_id, file: FileId::of(file)? })
    }
}

impl Store {
    /// Makes an empty cache of a file that is all zeros but for its superblock. Only its first
    /// `held_bytes`, and the slow tier, need to have memory.
    pub fn format(&self, held_bytes: usize) {
        self.log.format(held_bytes);
        self.place(Placement::BY_HOTNESS);
        // So that a cas token from the heap that this one replaces means nothing here.
        self.header.flush.store((self.superblock.id % (1 << 20)) << 32, Relaxed);
        self.header.state.store(IN_USE, SeqCst);
        self.finish_maintenance();
    }

    /// Whether the heap's bytes are all from one moment.
    pub fn is_trusted(&self, here: &Origin) -> bool {
        self.is_closed() || self.origin() == *here || self.has_survived_outage(here)
    }

    /// Whether it is a persistent heap that was in use when its machine went down. A device's
    /// number may change from boot to boot.
    pub fn has_survived_outage(&self, here: &Origin) -> bool {
        let last = self.origin();
        !self.is_closed()
            && self.heap.is_synchronous()
            && self.header.was_synchronous.load(Relaxed) == 1
            && last.boot_id != here.boot_id
            && last.file.inode == here.file.inode
    }

    /// False if the slow tier's file is a copy from before the heap's last start or shutdown.
    pub fn slow_tier_is_current(&self) -> bool {
        self.slow_stamp().is_none_or(|stamp| {
            stamp.load(Relaxed).wrapping_sub(self.header.slow_stamp.load(Relaxed)) <= 1
        })
    }

    fn slow_stamp(&self) -> Option<&AtomicU64> {
        self.is_tiered().then(|| self.heap.at(self.geometry.heap_bytes + STAMP_OFFSET))
    }

    fn stamp_slow_tier(&self) {
        if let Some(stamp) = self.slow_stamp() {
            let next = self.header.slow_stamp.load(Relaxed).wrapping_add(1);
            self.set_lasting(stamp, next);
            self.header.slow_stamp.store(next, Relaxed);
        }
    }

    /// Where it was last put into service.
    pub fn origin(&self) -> Origin {
        let header = &self.header;
        let file =
            FileId { device: header.device.load(Relaxed), inode: header.inode.load(Relaxed) };
        Origin { boot_id: header.boot_id(), file }
    }

    /// Whether nothing has been written since a clean shutdown.
    pub fn is_closed(&self) -> bool {
        self.header.state.load(SeqCst) == CLEAN
    }

    /// Puts a trusted heap into service. Clients may be using it meanwhile.
    pub fn adopt(&self, here: &Origin, settings: Settings, cpus: usize) -> Result<(), Error> {
        let header = &self.header;
        self.clock.take_over(RandomState::new().hash_one(()));
        header.boot_id[0].store(here.boot_id as u64, Relaxed);
        header.boot_id[1].store((here.boot_id >> 64) as u64, Relaxed);
        header.device.store(here.file.device, Relaxed);
        header.inode.store(here.file.inode, Relaxed);
        header.was_synchronous.store(self.heap.is_synchronous().into(), Relaxed);
        self.stamp_slow_tier();
        self.spread_writers(cpus);
        self.configure(settings);
        if let Some(journal) = self.journal() {
            journal.reopen();
        }
        let _ = header.state.compare_exchange(RETIRED, REOPENING, SeqCst, SeqCst);
        self.ensure_writable()?;
        self.finish_adoption();
        Ok(())
    }

    /// Writes the heap to its device and marks it clean there. Returns false if a client wrote
    /// meanwhile, or stayed inside a call for longer than `timeout`.
    pub fn close(&self, timeout: Duration) -> io::Result<bool> {
        let state = &self.header.state;
        if state.compare_exchange(IN_USE, CLOSING, SeqCst, SeqCst).is_err()
            || !self.await_idle(timeout)
        {
            return Ok(false);
        }
        self.stamp_slow_tier();
        self.heap.sync(0..self.geometry.total_bytes())?;
        let undisturbed = state.compare_exchange(CLOSING, CLEAN, SeqCst, SeqCst).is_ok();
        self.heap.sync(HEADER_PAGE)?;
        Ok(undisturbed)
    }
}
