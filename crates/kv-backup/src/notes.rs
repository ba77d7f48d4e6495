//! The hashes of the keys that the log is behind on.
//!
//! They normally stay in the heap's journal until they are on disk, where they hold writers back. When
//! writers must not wait, because the disk is full or the only replica is on another host, they are
//! moved to a backlog in our own memory.

use kv_heap::Owner;
use kv_store::{Journal, Round, Store};
use parking_lot::Mutex;

use crate::Monitor;

/// With more than this, it is cheaper to write the whole heap again.
const LEAST_BACKLOG_LIMIT: usize = 1 << 20;

pub struct Notes<'a> {
    store: &'a Store,
    pub(crate) journal: &'a Journal,
    owner: Owner,
    monitor: Monitor,
    /// Whoever holds this is the journal's one follower.
    backlog: Mutex<Backlog>,
}

#[derive(Default)]
struct Backlog {
    hashes: Vec<u64>,
    /// How many there were when they were last made unique.
    unique: usize,
    /// The millisecond of the oldest change that has been released and is not on disk.
    since: Option<u64>,
    /// When the first of `hashes` was added.
    added_at: Option<u64>,
    /// As of the last round: how many replicas were behind, and the oldest change that any lacked.
    laggards: (usize, Option<u64>),
}

/// What one round is to write, in order.
pub(crate) struct Batch {
    pub hashes: Vec<u64>,
    pub round: Round,
    is_released: bool,
}

impl<'a> Notes<'a> {
    pub(crate) fn new(
        store: &'a Store,
        journal: &'a Journal,
        owner: Owner,
        monitor: Monitor,
    ) -> Self {
        Self { store, journal, owner, monitor, backlog: Mutex::default() }
    }

    /// Empties the journal, and lets writers go on as if it were on disk.
    pub fn absorb(&self) {
        let round = self.move_to(&mut self.backlog.lock());
        self.journal.restart_clock(&round);
    }

    /// The same, but the changes still count as overdue.
    pub(crate) fn make_room(&self) {
        self.move_to(&mut self.backlog.lock());
    }

    fn move_to(&self, backlog: &mut Backlog) -> Round {
        let before = backlog.hashes.len();
        let round = self.journal.begin_round(self.store, self.owner, &mut backlog.hashes);
        if backlog.hashes.len() > before {
            self.owe(backlog, &round);
        }
        self.journal.release(&round);
        // The next round may be a long time ending, if a server hangs.
        self.show(backlog);
        round
    }

    fn owe(&self, backlog: &mut Backlog, round: &Round) {
        self.journal.set_owing(true);
        backlog.since.get_or_insert(round.began_at);
        backlog.added_at.get_or_insert(round.began_at);
        if backlog.hashes.len() > 2 * backlog.unique {
            make_unique(&mut backlog.hashes);
            backlog.unique = backlog.hashes.len();
        }
        if backlog.unique > LEAST_BACKLOG_LIMIT.max(self.store.held_bytes() / 512) {
            (backlog.hashes, backlog.unique) = (Vec::new(), 0);
            self.journal.declare_gap();
        }
    }

    /// Covers every change that was committed before this call.
    pub(crate) fn take(&self, releases: bool) -> Batch {
        let mut backlog = self.backlog.lock();
        let round = match releases {
            true => self.move_to(&mut backlog),
            false => self.journal.begin_round(self.store, self.owner, &mut backlog.hashes),
        };
        let mut hashes = std::mem::take(&mut backlog.hashes);
        (backlog.unique, backlog.added_at) = (0, None);
        drop(backlog);
        make_unique(&mut hashes);
        Batch { hashes, round, is_released: releases }
    }

    /// For a batch that is not on disk.
    pub(crate) fn give_back(&self, batch: Batch) {
        let mut backlog = self.backlog.lock();
        if backlog.since.is_some() {
            backlog.hashes.extend(batch.hashes);
        }
    }

    /// For a batch that is on disk, apart from `left`. `owes_more` if the log lacks something besides.
    pub(crate) fn settle(&self, batch: &Batch, left: &[u64], owes_more: bool) {
        let mut backlog = self.backlog.lock();
        if left.is_empty() && !owes_more {
            backlog.since = backlog.added_at;
            self.journal.set_owing(backlog.since.is_some());
        } else if !left.is_empty() {
            backlog.hashes.extend(left);
            self.owe(&mut backlog, &batch.round);
        }
        if !batch.is_released {
            self.journal.release(&batch.round);
            if left.is_empty() {
                self.journal.restart_clock(&batch.round);
            }
        }
    }

    /// `since` is the millisecond of the oldest change in the log that some replica lacks.
    pub(crate) fn show_laggards(&self, replicas: usize, since: Option<u64>) {
        let mut backlog = self.backlog.lock();
        backlog.laggards = (replicas, since);
        self.show(&backlog);
    }

    /// Every replica lacks what is in the backlog.
    fn show(&self, backlog: &Backlog) {
        let (replicas, since) = backlog.laggards;
        self.journal.show_laggards(replicas, since.into_iter().chain(backlog.since).min());
        let age = backlog.since.map(|since| self.store.clock().millis().saturating_sub(since));
        self.monitor.show_backlog(age);
    }
}

fn make_unique(hashes: &mut Vec<u64>) {
    hashes.sort_unstable();
    hashes.dedup();
}
