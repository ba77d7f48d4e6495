//! The journal tells the backup which keys have changed. It holds their hashes and nothing else:
//! the follower looks up what they are by then, so a key that changes often is written once a round.
//!
//! - Whoever changes, removes or evicts an item notes its hash first, and holds a ring meanwhile.
//! - A round covers every change that was committed before it began.
//! - Notes are released once the round is on disk, so a new follower can redo them. A follower that
//!   releases them earlier leaves a gap until it has written them.
//!
//! The words of the head are sequentially consistent. A writer locks a ring and then reads the clock
//! (`since`), while the follower stops the clock and then looks at the rings. In the same way, a
//! waiter raises `wanted` and then reads the bell, while the follower arms the bell and then reads
//! `wanted`. In each pair at least one side sees the other.

mod follow;
mod mark;
mod ring;
mod wait;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use kv_heap::{Mapping, View};

pub use follow::{BackupFigures, Round};
pub use mark::LogMark;
pub use wait::SyncTicket;

use crate::format::{Geometry, JournalHead, LOG_MARK_OFFSET, LogMarkWords, RINGS, Ring};
use crate::{Clock, Store};

/// The writes that a power cut can lose span less than a second, with room for the clock's ticks.
const WINDOW_MILLIS: u64 = 950;
/// After the window, writers wait for at most this long, and then fail at once.
const STALL_MILLIS: u64 = 5000;

/// The states of [`JournalHead::gap`]. Anything else, as in a new heap, is a gap.
const NO_GAP: u64 = u64::from_le_bytes(*b"no gap  ");
/// Only the follower knows what the log lacks, so for its successor this is a gap.
const FILLING_GAP: u64 = u64::from_le_bytes(*b"dumping ");

pub struct Journal {
    head: View<JournalHead>,
    rings: View<[Ring]>,
    /// The places of all rings, end to end.
    notes: View<[AtomicU64]>,
    mark: View<LogMarkWords>,
    clock: Clock,
}

impl Journal {
    pub(super) fn map(heap: &Mapping, geometry: &Geometry) -> Option<Self> {
        geometry.shape.journaled.then(|| Self {
            head: View::one(heap, geometry.offsets.journal),
            rings: View::array(heap, geometry.offsets.rings, RINGS),
            notes: View::array(heap, geometry.offsets.notes, geometry.notes),
            mark: View::one(heap, LOG_MARK_OFFSET),
            clock: Clock::map(heap),
        })
    }

    #[inline]
    fn ring_len(&self) -> u64 {
        (self.notes.len() / RINGS) as u64
    }

    #[inline]
    fn place(&self, ring: usize, number: u64) -> &AtomicU64 {
        &self.notes[ring * self.ring_len() as usize + (number & (self.ring_len() - 1)) as usize]
    }

    /// How long ago the oldest change that is not on disk was made.
    #[inline]
    pub fn lag_millis(&self) -> Option<u64> {
        let since = self.head.since.load(SeqCst);
        (since != 0).then(|| self.clock.millis().abs_diff(since))
    }

    #[inline]
    fn start_clock(&self) {
        if self.head.since.load(SeqCst) == 0 {
            let _ = self.head.since.compare_exchange(0, self.clock.millis(), SeqCst, Relaxed);
            self.head.bell.ring();
        }
    }

    /// Says that the heap has changed in ways that no note describes, so all of it must be written.
    pub fn declare_gap(&self) {
        self.head.gap.store(0, SeqCst);
        self.start_clock();
    }

    /// Whether each write is to wait until it is on disk.
    #[inline]
    pub fn syncs_always(&self) -> bool {
        self.head.syncs_always.load(Relaxed) != 0
    }
}

impl Store {
    /// Present if the heap has a backup.
    #[inline]
    pub fn journal(&self) -> Option<&Journal> {
        self.durability.journal.as_ref()
    }
}
