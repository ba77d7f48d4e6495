//! How much memory a restore may use beside the heap, for the log's files and a table of hashes.
//!
//! All the restores of a process share one allowance, since their heaps share one limit.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use kv_store::Store;

const MIB: usize = 1 << 20;
/// With the program and the kernel's tables, that stays below a quarter of the heap and 32 MiB.
const FIXED_BYTES: usize = 20 * MIB;
const HEAP_SHARE: usize = 5;
const LEAST_TABLE_BYTES: usize = MIB;

const FILES_AT_ONCE: usize = 2;
/// A file that is held for longer no longer counts, so that a disk that hangs stops no other restore.
const LONGEST_TURN: Duration = Duration::from_secs(1);

static RESTORES: AtomicUsize = AtomicUsize::new(0);
/// In the order of arrival, each with the time at which it began, if it has.
static TURNS: Mutex<Vec<(u64, Option<Instant>)>> = Mutex::new(Vec::new());
static TURN_ENDED: Condvar = Condvar::new();

pub(crate) struct Allowance<'a> {
    store: &'a Store,
    largest_file_bytes: usize,
}

impl<'a> Allowance<'a> {
    pub fn new(store: &'a Store, largest_file_bytes: usize) -> Self {
        RESTORES.fetch_add(1, Relaxed);
        Self { store, largest_file_bytes }
    }

    /// What the machine or cgroup had left when the heap was last asked to grow, if that is known.
    pub fn spare_bytes(&self) -> Option<usize> {
        let budget = Some(self.store.budget_bytes()).filter(|&bytes| bytes > 0)?;
        Some(budget.saturating_sub(self.store.held_bytes()))
    }

    /// The most that the heap can come to hold.
    pub fn heap_bytes(&self) -> usize {
        let reachable = self.store.held_bytes().saturating_add(self.spare_or_plenty());
        reachable.min(self.store.geometry().heap_bytes)
    }

    /// Whether no other restore is under way.
    pub fn is_alone(&self) -> bool {
        RESTORES.load(Relaxed) == 1
    }

    /// What the heap should leave of the spare memory. A lone restore can do without, since its next
    /// file takes the place of the one that is being stored.
    pub fn reserve_bytes(&self, is_last_resort: bool) -> usize {
        let files = if self.is_alone() { usize::from(!is_last_resort) } else { FILES_AT_ONCE };
        files * self.largest_file_bytes
    }

    /// Whether a file may be read while the one before it is still being stored.
    pub fn may_read_ahead(&self) -> bool {
        self.has_room_for_two_files() && self.spare_or_plenty() > 4 * self.largest_file_bytes
    }

    /// For a table that has `present_bytes`, and is dropped before the heap grows any further.
    pub fn table_bytes(&self, present_bytes: usize) -> usize {
        // While a file is read, another replica's copy of it may be in memory too.
        let files = (2 + usize::from(self.has_room_for_two_files())) * self.largest_file_bytes;
        let allowed = self.all_bytes().saturating_sub(files).max(self.heap_bytes() / 16);
        let spare = self.spare_or_plenty().saturating_add(present_bytes);
        let obtainable = (spare / 8 * 7).saturating_sub(files).max(spare / 4);
        (allowed.min(obtainable) / RESTORES.load(Relaxed)).max(LEAST_TABLE_BYTES)
    }

    /// For one that is in use while items are stored. A growing heap may need all the memory there is.
    pub fn lasting_table_bytes(&self, present_bytes: usize) -> usize {
        let bytes = self.table_bytes(present_bytes);
        if self.store.held_bytes() == self.store.geometry().heap_bytes {
            return bytes;
        }
        bytes.min(LEAST_TABLE_BYTES + self.heap_bytes() / 64 / RESTORES.load(Relaxed))
    }

    fn all_bytes(&self) -> usize {
        FIXED_BYTES + self.heap_bytes() / HEAP_SHARE
    }

    fn has_room_for_two_files(&self) -> bool {
        3 * self.largest_file_bytes <= self.all_bytes() / 2
    }

    fn spare_or_plenty(&self) -> usize {
        self.spare_bytes().unwrap_or(usize::MAX)
    }
}

impl Drop for Allowance<'_> {
    fn drop(&mut self) {
        RESTORES.fetch_sub(1, Relaxed);
    }
}

/// The right to have one of the log's files in memory.
pub(crate) struct Turn(u64);

impl Turn {
    pub fn wait() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let (number, mut turns) = (NEXT.fetch_add(1, Relaxed), lock_turns());
        turns.push((number, None));
        loop {
            let mut counted = 0;
            for (other, began) in turns.iter_mut() {
                if *other == number && counted < FILES_AT_ONCE {
                    *began = Some(Instant::now());
                    return Self(number);
                }
                counted += usize::from(began.is_none_or(|at| at.elapsed() < LONGEST_TURN));
            }
            let woken = TURN_ENDED.wait_timeout(turns, LONGEST_TURN / 10);
            turns = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        lock_turns().retain(|&(number, _)| number != self.0);
        TURN_ENDED.notify_all();
    }
}

fn lock_turns() -> MutexGuard<'static, Vec<(u64, Option<Instant>)>> {
    TURNS.lock().unwrap_or_else(PoisonError::into_inner)
}
