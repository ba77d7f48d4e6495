//! A pool's backup: restoring from it, and the thread that keeps it in step.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kv_backup::{DiskFolder, Folder, Follower, Log, Progress, Restored, Tuning};
use kv_store::Journal;
use tracing::{error, info, warn};

use super::heap::Heap;
use super::spec::{BackupSpec, PoolSpec};
use crate::{limits, size};

const RETRY_PAUSE: Duration = Duration::from_secs(1);
const PROGRESS_PERIOD: Duration = Duration::from_millis(500);

/// `None` if the pool has no backup.
pub(super) fn open_log(spec: &PoolSpec) -> Result<Option<Log>> {
    let Some(backup) = &spec.backup else { return Ok(None) };
    let mut replicas: Vec<Box<dyn Folder>> = Vec::new();
    for path in &backup.folders {
        replicas.push(Box::new(DiskFolder::open(path)?));
    }
    Ok(Some(Log::open(replicas, &spec.name)?))
}

pub(super) fn restore(log: &mut Log, heap: &Heap) -> Result<()> {
    info!("restoring {:?} from the backup", heap.path().with_extension("heap"));
    let (began, mut shown_at) = (Instant::now(), Instant::now());
    let shortage = OnceCell::new();
    let grow_to = |bytes| {
        if let Err(error) = heap.grow_to(bytes) {
            let _ = shortage.set(error);
        }
    };
    let restored =
        log.restore(&heap.store, &heap.caller(), grow_to, |Progress { read_bytes, all_bytes }| {
            if shown_at.elapsed() > PROGRESS_PERIOD {
                shown_at = Instant::now();
                info!(
                    "restoring: {}% of {}",
                    100 * read_bytes / all_bytes,
                    size::show(all_bytes as usize)
                );
            }
        });
    if let Some(error) = shortage.get() {
        warn!("the heap could not grow: {error}");
    }
    if restored? == Restored::InPart {
        warn!("the heap is too small for the whole backup, so some items are left out of both");
    }
    info!("restored {} items in {:.2?}", heap.items(), began.elapsed());
    Ok(())
}

/// Does a last round, and stops, when dropped.
pub(super) struct BackupWriter {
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
        log.check_owner(&heap.store)?;
        heap.store.journal().context("the heap has no journal")?.configure(spec.syncs_always);
        let stop = Arc::new(AtomicBool::new(false));
        let (its_heap, its_stop, spec) = (heap.clone(), stop.clone(), spec.clone());
        let run = move || {
            let (store, owner) = (&its_heap.store, its_heap.owner());
            let tuning = Tuning::new(store.geometry().total_bytes(), spec.ratio);
            let Some(journal) = store.journal() else { return };
            let Ok(follower) = Follower::new(log, store, owner, tuning) else { return };
            let is_complete = follow(follower, journal, &spec, &its_stop, after_round);
            if is_complete && store.is_retired() {
                journal.close();
            }
        };
        let thread = thread::Builder::new().name("backup".into()).spawn(run)?;
        Ok(Self { heap, stop, thread: Some(thread) })
    }
}

/// Returns whether the last round succeeded.
fn follow(
    mut follower: Follower<'_>,
    journal: &Journal,
    spec: &BackupSpec,
    stop: &AtomicBool,
    after_round: impl Fn(),
) -> bool {
    let mut was_failing = false;
    loop {
        if was_failing {
            thread::park_timeout(RETRY_PAUSE);
        } else if !follower.has_pending_work() {
            // Pairs with the store in `drop`, which then rings the journal's bell. We mark the bell
            // and then load, so we either see the flag or are woken.
            journal.await_round(|| stop.load(SeqCst));
        }
        // Pairs with the store in `drop`, so that the last round sees every write before that.
        let is_last = stop.load(Acquire);
        journal.configure(spec.syncs_always);
        let result = follower.round();
        after_round();
        match (&result, was_failing) {
            (Err(cause), false) => {
                error!(
                    "writes are refused until the backup works again: {}",
                    limits::explain(cause)
                )
            }
            (Ok(()), true) => info!("the backup works again"),
            _ => {}
        }
        if is_last {
            return result.is_ok();
        }
        was_failing = result.is_err();
    }
}

impl Drop for BackupWriter {
    fn drop(&mut self) {
        // Pairs with both loads in `follow`.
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
