//! The thread that keeps a pool's backup in step.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::task::Poll;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kv_backup::{Follower, Log, Monitor, Tuning};
use kv_store::{Journal, Store};
use tracing::{error, info, warn};

use super::heap::Heap;
use super::spec::BackupSpec;
use crate::limits;

/// How long a shutdown waits for replicas that are behind.
const LAST_CATCH_UP: Duration = Duration::from_secs(10);
const LAST_ROUNDS_PAUSE: Duration = Duration::from_millis(5);
const ABSORBER_REST: Duration = Duration::from_secs(60);

/// Does a last round, and stops, when dropped.
pub(super) struct BackupWriter {
    monitor: Monitor,
    heap: Arc<Heap>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl BackupWriter {
    pub fn start(
        heap: Arc<Heap>,
        log: Log,
        spec: &BackupSpec,
        after_round: impl Fn() + Send + 'static,
    ) -> Result<Self> {
        heap.store.journal().context("the heap has no journal")?.configure(spec.syncs_always);
        let (stop, monitor) = (Arc::new(AtomicBool::new(false)), log.monitor());
        let (its_heap, its_stop, spec) = (heap.clone(), stop.clone(), spec.clone());
        let run = move || {
            let (store, owner) = (&its_heap.store, its_heap.owner());
            let tuning = Tuning::new(store.geometry().total_bytes(), spec.ratio);
            let Some(journal) = store.journal() else { return };
            let Ok(follower) = Follower::new(log, store, owner, tuning) else { return };
            let (after_round, stop, trouble) = (&after_round, &*its_stop, Trouble::None);
            Rounds { follower, store, journal, spec: &spec, stop, after_round, trouble }.run();
        };
        let thread = thread::Builder::new().name("backup".into()).spawn(run)?;
        Ok(Self { monitor, heap, stop, thread: Some(thread) })
    }
}

impl Drop for BackupWriter {
    fn drop(&mut self) {
        self.monitor.stop();
        // Pairs with the loads in `Rounds`.
        self.stop.store(true, SeqCst);
        if let Some(journal) = self.heap.store.journal() {
            journal.wake();
        }
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Trouble {
    None,
    Full,
    Failing,
}

struct Rounds<'a> {
    follower: Follower<'a>,
    store: &'a Store,
    journal: &'a Journal,
    spec: &'a BackupSpec,
    stop: &'a AtomicBool,
    after_round: &'a dyn Fn(),
    trouble: Trouble,
}

impl Rounds<'_> {
    fn run(mut self) {
        let (journal, stop) = (self.journal, self.stop);
        let Some(notes) = self.follower.notes_to_absorb() else {
            // Pairs with the store in `drop`, which then rings the journal's bell. We mark the bell
            // and then load, so we either see the flag or are woken.
            return self.follow(|rest| journal.await_round(rest, || stop.load(SeqCst)));
        };
        let (follower, has_ended) = (thread::current(), AtomicBool::new(false));
        thread::scope(|scope| {
            let absorb = || {
                while !has_ended.load(SeqCst) {
                    journal.await_round(ABSORBER_REST, || has_ended.load(SeqCst));
                    notes.absorb();
                    follower.unpark();
                }
            };
            if let Err(error) =
                thread::Builder::new().name("journal".into()).spawn_scoped(scope, absorb)
            {
                return error!("the backup cannot be kept up: {}", limits::explain(&error));
            }
            self.follow(thread::park_timeout);
            has_ended.store(true, SeqCst);
            journal.wake();
        });
    }

    fn follow(&mut self, await_changes: impl Fn(Duration)) {
        // Pairs with the store in `drop`, so that the last round sees every write before that.
        while !self.stop.load(Acquire) {
            self.round();
            match self.follower.rest() {
                Duration::ZERO => {}
                rest if self.follower.is_held_up() => thread::park_timeout(rest),
                rest => await_changes(rest),
            }
        }
        let (ticket, began) = (self.journal.ticket(Duration::MAX), Instant::now());
        while self.round() && self.follower.has_pending_work() {
            let is_confirmed = self.journal.redeem(ticket).is_ready();
            // Writers are waiting for a retired heap's successor, whose backup goes on from here.
            let is_over =
                began.elapsed() > LAST_CATCH_UP || self.store.is_retired() && is_confirmed;
            if !self.follower.owes_rewrite() || self.follower.is_held_up() {
                if is_over || is_confirmed && !self.follower.has_laggard() {
                    break;
                }
                thread::sleep(self.follower.rest().min(LAST_ROUNDS_PAUSE));
            }
        }
        if self.journal.redeem(ticket) != Poll::Ready(Ok(())) {
            warn!("the backup lacks the latest changes, which only the heap has");
        } else if self.store.is_retired() {
            self.journal.close();
        }
    }

    /// Returns whether it succeeded.
    fn round(&mut self) -> bool {
        self.journal.configure(self.spec.syncs_always);
        let result = self.follower.round();
        (self.after_round)();
        let trouble = match &result {
            _ if self.follower.is_full() => Trouble::Full,
            Err(_) if self.follower.notes_to_absorb().is_none() => Trouble::Failing,
            _ => Trouble::None,
        };
        if std::mem::replace(&mut self.trouble, trouble) != trouble {
            match (trouble, &result) {
                (Trouble::Failing, Err(cause)) => {
                    let cause = limits::explain(cause);
                    error!("writes are refused until the backup works again: {cause}")
                }
                (Trouble::Full, _) => error!(
                    "the backup's disk is full, so only deletes and flushes are taken until there is room"
                ),
                _ => info!("the backup works again"),
            }
        }
        result.is_ok()
    }
}
