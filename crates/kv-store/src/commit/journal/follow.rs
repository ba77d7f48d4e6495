//! The follower's side. There is only one at a time.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::{Duration, Instant};

use kv_heap::Owner;

use super::{FILLING_GAP, Journal, NO_GAP};
use crate::Store;
use crate::format::RINGS;

/// Rounds that nobody waits for start this long after the oldest change.
const PERIOD_MILLIS: u64 = 250;

/// The notes that one round has taken on.
pub struct Round {
    pub number: u64,
    /// The millisecond, since 1970.
    pub began_at: u64,
    /// How many notes, and how many bytes, each ring had counted.
    counts: [(u64, u64); RINGS],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BackupFigures {
    /// In each replica, as the other two.
    pub disk_bytes: u64,
    /// For changes.
    pub written_bytes: u64,
    /// For cleaning the log.
    pub cleaner_bytes: u64,
}

impl Journal {
    pub fn configure(&self, syncs_always: bool) {
        self.head.syncs_always.store(syncs_always.into(), Relaxed);
    }

    /// Sets how many bytes of changes may be waiting for the disk.
    pub fn allow(&self, bytes: u64) {
        self.head.allowance.store(bytes, Relaxed);
    }

    /// Sleeps until a round is due, or until [`Journal::wake`] after `is_stopping` has become true.
    pub fn await_round(&self, longest: Duration, is_stopping: impl Fn() -> bool) {
        let (head, began) = (&self.head, Instant::now());
        let time_left = || match self.lag_millis() {
            _ if is_stopping() || head.wanted.load(SeqCst) > head.begun.load(SeqCst) => {
                Duration::ZERO
            }
            Some(lag) => Duration::from_millis(PERIOD_MILLIS.saturating_sub(lag)),
            None => longest.saturating_sub(began.elapsed()),
        };
        while !time_left().is_zero() {
            head.bell.sleep(time_left);
        }
    }

    pub fn wake(&self) {
        self.head.bell.ring_loudly();
    }

    /// Adds the hash of every key that may differ from what the last round wrote.
    pub fn begin_round(&self, store: &Store, owner: Owner, hashes: &mut Vec<u64>) -> Round {
        let head = &self.head;
        let number = head.begun.fetch_add(1, SeqCst).wrapping_add(1);
        // Only damage makes these run ahead.
        head.wanted.fetch_min(number.wrapping_add(1), SeqCst);
        if head.done.get() >= number {
            head.done.set(number.wrapping_sub(1));
        }
        let began_at = self.clock.millis();
        let counts = std::array::from_fn(|index| {
            let ring = &self.rings[index];
            let is_held =
                ring.lock.holder().is_some() && self.inherit(ring, owner, store).is_none();
            // Pairs with `count_note`, as the loads of the places below do with `try_note`.
            let (bytes, noted) = (ring.noted_bytes.load(Relaxed), ring.noted.load(Acquire));
            let released = ring.released.load(Relaxed);
            let pending = noted.wrapping_sub(released);
            if pending > self.ring_len() {
                self.declare_gap();
            }
            let places = 0..pending.saturating_add(is_held.into()).min(self.ring_len());
            hashes.extend(
                places.map(|at| self.place(index, released.wrapping_add(at)).load(Acquire)),
            );
            (noted, bytes)
        });
        Round { number, began_at, counts }
    }

    /// Lets writers reuse the places of the round's notes.
    pub fn release(&self, round: &Round) {
        for (ring, &(noted, bytes)) in self.rings.iter().zip(&round.counts) {
            ring.released_bytes.store(bytes, Relaxed);
            // Pairs with the load in `Ring::pending`.
            ring.released.store(noted, Release);
        }
        self.wake_waiters();
    }

    /// Says that the disk has kept up until this round began.
    pub fn restart_clock(&self, round: &Round) {
        let head = &self.head;
        let is_empty = || {
            !self.has_gap()
                && self.rings.iter().all(|ring| ring.lock.holder().is_none() && ring.pending() == 0)
        };
        head.since.store(if is_empty() { 0 } else { round.began_at }, SeqCst);
        // A writer that we missed may have found the clock still running.
        if !is_empty() {
            head.since.store(round.began_at, SeqCst);
        }
    }

    /// Ends the syncs that wait for the round of this number, or for an earlier one.
    pub fn confirm(&self, round: u64) {
        self.head.done.set(round);
    }

    /// Sets the `errno` with which writes fail, and the one for syncs. Zero lets them succeed. If
    /// the first says that the disk is full, deletes and flushes still go ahead.
    pub fn set_faults(&self, for_writes: i32, for_syncs: i32) {
        self.head.sync_fault.store(for_syncs as u32, Relaxed);
        self.head.fault.store(for_writes as u32, Relaxed);
        self.wake_waiters();
    }

    fn wake_waiters(&self) {
        self.head.done.set(self.head.done.get());
    }

    /// Call after the last round of a retired heap. It stands for all later rounds.
    pub fn close(&self) {
        self.head.done.set(u64::MAX);
    }

    /// Call before a retired heap takes writes again.
    pub(crate) fn reopen(&self) {
        if self.head.done.get() == u64::MAX {
            self.head.done.set(self.head.begun.load(SeqCst));
        }
    }

    pub fn position(&self) -> u64 {
        self.head.position.load(SeqCst)
    }

    pub fn has_gap(&self) -> bool {
        self.head.gap.load(SeqCst) != NO_GAP
    }

    /// Call after the heap's [mark](Store::set_log_mark) has been set. libkv 0.1 goes by this.
    pub fn set_position(&self, position: u64) {
        self.head.position.store(position, SeqCst);
    }

    /// Returns whether a gap has been declared since the last call. The follower then owes its
    /// filling.
    pub fn take_gap(&self) -> bool {
        let take = |gap| (gap != NO_GAP && gap != FILLING_GAP).then_some(FILLING_GAP);
        self.head.gap.fetch_update(SeqCst, SeqCst, take).is_ok()
    }

    pub fn has_declared_gap(&self) -> bool {
        ![NO_GAP, FILLING_GAP].contains(&self.head.gap.load(SeqCst))
    }

    /// Says whether the log lacks changes that only the follower knows of. A declared gap stays.
    pub fn set_owing(&self, owes: bool) {
        let (from, to) = if owes { (NO_GAP, FILLING_GAP) } else { (FILLING_GAP, NO_GAP) };
        let _ = self.head.gap.compare_exchange(from, to, SeqCst, SeqCst);
    }

    /// Says that a heap which nobody uses yet holds just what the log does, up to `position`.
    pub fn start_at(&self, position: u64) {
        self.head.position.store(position, SeqCst);
        self.head.gap.store(NO_GAP, SeqCst);
    }

    pub fn figures(&self) -> BackupFigures {
        let [disk_bytes, written_bytes, cleaner_bytes] =
            self.head.figures.each_ref().map(|figure| figure.load(Relaxed));
        BackupFigures { disk_bytes, written_bytes, cleaner_bytes }
    }

    pub fn set_figures(&self, figures: BackupFigures) {
        let figures = [figures.disk_bytes, figures.written_bytes, figures.cleaner_bytes];
        self.head
            .figures
            .iter()
            .zip(figures)
            .for_each(|(word, figure)| word.store(figure, Relaxed));
    }

    /// `since` is the millisecond of the oldest change that some replica lacks.
    pub fn show_laggards(&self, replicas: usize, since: Option<u64>) {
        self.head.replicas_behind.store(replicas as u64, Relaxed);
        self.head.behind_since.store(since.unwrap_or(0), Relaxed);
    }

    pub(crate) const FIGURES: [&str; 7] = [
        "backup_lag_ms",
        "backup_replicas_behind",
        "backup_disk_bytes",
        "backup_written_bytes",
        "backup_cleaner_bytes",
        "backup_amplification_percent",
        "backup_errno",
    ];

    /// Those that [`Journal::FIGURES`] names.
    pub(crate) fn shown_figures(&self) -> [u64; 7] {
        let since = Some(self.head.behind_since.load(Relaxed)).filter(|&since| since != 0);
        let replica_lag = since.map(|since| self.clock.millis().saturating_sub(since));
        let BackupFigures { disk_bytes, written_bytes, cleaner_bytes } = self.figures();
        let amplification = 100.0 + 100.0 * cleaner_bytes as f64 / written_bytes.max(1) as f64;
        [
            self.lag_millis().max(replica_lag).unwrap_or(0),
            self.head.replicas_behind.load(Relaxed),
            disk_bytes,
            written_bytes,
            cleaner_bytes,
            amplification as u64,
            self.head.fault.load(Relaxed).into(),
        ]
    }
}
