//! A heap's birth, settings, clean shutdown and retirement.
//!
//! A heap on disk is trusted after a reboot only if its header says `CLEAN` there. Clients may
//! outlive the bookkeeper, so the first to write takes that word back, on disk, before it does.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use kv_heap::host::Stopwatch;
use kv_heap::{AliveFlag, Doorbell, FileId, Lock, Owner, host};

use crate::format::STAMP_OFFSET;
use crate::log::{State, YOUNG_LANES};
use crate::{Error, Placement, Store, Tier};

const IN_USE: u64 = u64::from_le_bytes(*b"in use  ");
const CLOSING: u64 = u64::from_le_bytes(*b"closing ");
const CLEAN: u64 = u64::from_le_bytes(*b"clean   ");
const REOPENING: u64 = u64::from_le_bytes(*b"reopen  ");
const RETIRED: u64 = u64::from_le_bytes(*b"retired ");
const HEADER_PAGE: std::ops::Range<usize> = 0..4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub max_value_bytes: usize,
    pub evict: bool,
    /// Whether to time the gap between a miss and the set that follows.
    pub time_misses: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { max_value_bytes: 1 << 20, evict: true, time_misses: false }
    }
}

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
        let slow = self.geometry.segments_of(Tier::Slow);
        for id in self.segment_ids() {
            self.mark_free(id);
            if self.start_of(id) + self.geometry.segment_bytes() > held_bytes
                && !slow.contains(&id.index())
            {
                self.segment(id).set_state(State::Absent);
                self.unlist(id);
            }
        }
        self.runs();
        self.place(Placement::BY_HOTNESS);
        // So that a cas token from the heap that this one replaces means nothing here.
        self.header.flush.store((self.superblock.id % (1 << 20)) << 32, SeqCst);
        self.header.state.store(IN_USE, SeqCst);
        self.persist_tables();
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
            stamp.load(SeqCst).wrapping_sub(self.header.slow_stamp.load(SeqCst)) <= 1
        })
    }

    fn slow_stamp(&self) -> Option<&AtomicU64> {
        self.is_tiered().then(|| self.heap.at(self.geometry.heap_bytes + STAMP_OFFSET))
    }

    fn stamp_slow_tier(&self) {
        if let Some(stamp) = self.slow_stamp() {
            let next = self.header.slow_stamp.load(SeqCst).wrapping_add(1);
            stamp.store(next, SeqCst);
            self.persist(stamp);
            self.header.slow_stamp.store(next, SeqCst);
        }
    }

    fn origin(&self) -> Origin {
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
        self.journal().inspect(|journal| journal.reopen());
        let _ = header.state.compare_exchange(RETIRED, REOPENING, SeqCst, SeqCst);
        self.ensure_writable()?;
        self.persist_range(HEADER_PAGE);
        Ok(())
    }

    /// Each CPU gets a lane, unless their open segments would be too much of the heap.
    pub fn spread_writers(&self, cpus: usize) {
        let lanes = cpus.min(self.held_segments(Tier::Fast) / 32).clamp(1, YOUNG_LANES / 2);
        self.header.primary_lanes.store(lanes as u64, Relaxed);
    }

    pub fn configure(&self, settings: Settings) {
        self.header.max_value_bytes.store(settings.max_value_bytes as u64, Relaxed);
        self.header.evict.store(settings.evict.into(), Relaxed);
        self.header.times_misses.store(settings.time_misses.into(), Relaxed);
    }

    pub fn settings(&self) -> Settings {
        let time_misses = self.header.times_misses.load(Relaxed) != 0;
        Settings { max_value_bytes: self.max_value_bytes(), evict: self.evicts(), time_misses }
    }

    #[inline]
    pub fn max_value_bytes(&self) -> usize {
        (self.header.max_value_bytes.load(Relaxed) as usize)
            .min(self.geometry.largest_value_bytes())
    }

    pub(crate) fn evicts(&self) -> bool {
        self.header.evict.load(Relaxed) != 0
    }

    /// Writes the heap to its device and marks it clean there. Returns false if a client wrote
    /// meanwhile, or stayed inside a call for longer than `lock_timeout`.
    pub fn close(&self, lock_timeout: Duration) -> io::Result<bool> {
        let state = &self.header.state;
        if state.compare_exchange(IN_USE, CLOSING, SeqCst, SeqCst).is_err()
            || self.drain(lock_timeout).is_err()
        {
            return Ok(false);
        }
        self.stamp_slow_tier();
        self.heap.sync(0..self.geometry.total_bytes())?;
        let undisturbed = state.compare_exchange(CLOSING, CLEAN, SeqCst, SeqCst).is_ok();
        self.heap.sync(HEADER_PAGE)?;
        Ok(undisturbed)
    }

    pub(crate) fn has_valid_state(&self) -> bool {
        [IN_USE, CLOSING, CLEAN, REOPENING, RETIRED].contains(&self.header.state.load(SeqCst))
    }

    /// Tells clients to attach again. No write starts afterwards.
    pub fn retire(&self) {
        self.header.state.store(RETIRED, SeqCst);
    }

    #[inline]
    pub fn is_retired(&self) -> bool {
        self.header.state.load(SeqCst) == RETIRED
    }

    /// Waits for the writes that were under way, or returns an owner that did not finish.
    pub fn drain(&self, lock_timeout: Duration) -> Result<(), Owner> {
        let began = Stopwatch::start();
        let wait_for = |lock: &Lock| {
            while let Some(holder) = lock.holder().filter(|&owner| !self.liveness.is_dead(owner)) {
                if began.elapsed() > lock_timeout {
                    return Err(holder);
                }
                host::sleep(Duration::from_micros(100));
            }
            Ok(())
        };
        self.bucket_ids().try_for_each(|id| wait_for(self.index.lock(id)))?;
        self.cleaners.iter().try_for_each(|seat| wait_for(&seat.lock))
    }

    /// Set while a bookkeeper watches over this heap's file.
    #[inline]
    pub fn keeper(&self) -> &AliveFlag {
        &self.header.keeper
    }

    /// A random number, drawn whenever a bookkeeper takes over.
    #[inline]
    pub fn keeper_id(&self) -> u64 {
        self.header.keeper_id.load(Relaxed)
    }

    /// Rung when there may be work for the bookkeeper.
    pub fn doorbell(&self) -> &Doorbell {
        &self.header.doorbell
    }

    /// Call while holding a bucket or a seat, before changing anything.
    #[inline]
    pub(crate) fn ensure_writable(&self) -> Result<(), Error> {
        if self.is_in_use() { Ok(()) } else { self.reopen() }
    }

    #[inline(always)]
    pub(crate) fn is_in_use(&self) -> bool {
        self.header.state.load(SeqCst) == IN_USE
    }

    #[cold]
    fn reopen(&self) -> Result<(), Error> {
        let state = &self.header.state;
        let unmark = |seen| (seen != RETIRED && seen != IN_USE).then_some(REOPENING);
        if state.fetch_update(SeqCst, SeqCst, unmark).is_ok() {
            self.heap.sync(HEADER_PAGE).map_err(|_| Error::Unsynced)?;
            let _ = state.compare_exchange(REOPENING, IN_USE, SeqCst, SeqCst);
        }
        if self.is_retired() { Err(Error::Retired) } else { Ok(()) }
    }
}
