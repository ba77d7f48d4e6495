//! A pool: a name under which there is always one heap, and the threads that maintain it.

mod backup;
mod backup_trial;
mod backup_writer;
mod budget;
mod cleaner;
mod cleaner_stats;
mod demand;
mod file;
mod heap;
mod helpers;
mod huge_pages;
mod liveness;
mod memory_manager;
mod opening;
mod opening_trial;
mod resize;
mod spec;
mod tier;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kv_backup::{Log, Monitor, ReplicaStatus};
use parking_lot::Mutex;
use tracing::{info, warn};

pub use budget::Budget;
pub use heap::Heap;
pub use opening_trial::try_start;
pub use spec::{BackupSpec, OVERHEAD_SEGMENTS, PoolSpec, Sharing};
pub use tier::{Nodes, PlacementPolicy, PlacementSpec, SlowPlace, SlowSpec, node_list};

use backup::{open_log, reopen_log};
use backup_writer::BackupWriter;
use cleaner::Cleaner;
use cleaner_stats::CleanerStats;
use memory_manager::MemoryManager;
use opening::open_or_create;
use tier::SlowFile;

/// How long a shutdown waits for calls that are under way.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

type Watcher = Box<dyn Fn() + Send>;

pub struct Pool {
    pub budget: Arc<Budget>,
    newest: Mutex<Arc<Heap>>,
    /// Held for as long as the heap is being replaced.
    state: Mutex<State>,
    cleaner_stats: Arc<CleanerStats>,
    sync_watcher: Arc<Mutex<Option<Watcher>>>,
    /// Apart from `state`, which may be held while a disk hangs.
    backup_monitor: Mutex<Monitor>,
}

/// A pool's settings and its threads. The cleaner stops first, since it may be waiting for the
/// backup.
struct State {
    spec: PoolSpec,
    is_closed: bool,
    memory_manager: Option<MemoryManager>,
    cleaner: Option<Cleaner>,
    backup_writer: Option<BackupWriter>,
}

impl State {
    fn stop_memory_threads(&mut self) {
        self.memory_manager = None;
        self.cleaner = None;
    }
}

impl Pool {
    pub fn start(spec: PoolSpec) -> Result<Self> {
        let state = State {
            spec,
            is_closed: false,
            memory_manager: None,
            cleaner: None,
            backup_writer: None,
        };
        let mut log = open_log(&state.spec)?;
        let heap = Arc::new(open_or_create(&state.spec, log.as_mut())?);
        let pool = Self {
            budget: Arc::default(),
            newest: heap.into(),
            state: state.into(),
            cleaner_stats: Arc::default(),
            sync_watcher: Arc::default(),
            backup_monitor: Mutex::default(),
        };
        pool.start_threads(&mut pool.state.lock(), log)?;
        Ok(pool)
    }

    /// Waits for a replacement that is under way.
    pub fn heap(&self) -> Arc<Heap> {
        let _state = self.state.lock();
        self.newest()
    }

    /// It may be retired, but nobody has written to a later one.
    pub fn newest(&self) -> Arc<Heap> {
        self.newest.lock().clone()
    }

    pub fn replicas(&self) -> Vec<ReplicaStatus> {
        self.backup_monitor.lock().replicas()
    }

    /// `watcher` is called after each round of the backup.
    pub fn watch_syncs(&self, watcher: Watcher) {
        *self.sync_watcher.lock() = Some(watcher);
    }

    /// For memcached's `cache_memlimit`.
    pub fn set_size(&self, heap_bytes: usize) -> Result<()> {
        ensure!(
            self.state.lock().spec.sharing == Sharing::Alone,
            "this pool shares its memory; use kvctl config set"
        );
        self.reconfigure(|spec| spec.heap_bytes = Some(heap_bytes))
    }

    /// Another size means moving the items to a new heap, and writes wait meanwhile.
    pub fn reconfigure(&self, change: impl FnOnce(&mut PoolSpec)) -> Result<()> {
        let (mut state, heap) = (self.state.lock(), self.newest());
        ensure!(!state.is_closed, "the pool has been closed");
        let mut spec = state.spec.clone();
        change(&mut spec);
        let geometry = spec.geometry_after(&heap.store)?;
        let stays = heap.suits(&spec, &geometry);
        if stays && spec == state.spec && state.backup_writer.is_some() == spec.backup.is_some() {
            return Ok(());
        }
        state.stop_memory_threads();
        let mut changed = Ok(());
        if stays {
            heap.store.configure(spec.settings);
        } else {
            match resize::resize(&heap, &spec, geometry, || state.backup_writer = None) {
                Ok(resized) => {
                    *self.newest.lock() = Arc::new(resized);
                    // The old heap's may be too small for the same items.
                    self.budget.set(0, false);
                }
                Err(error) => changed = Err(error),
            }
        }
        if !stays || spec.backup != state.spec.backup {
            state.backup_writer = None;
        }
        if changed.is_ok() {
            state.spec = spec;
        }
        // The heap gets its threads back even after a failure, or if its backup cannot be opened.
        let mut log = None;
        if state.backup_writer.is_none() {
            match reopen_log(&state.spec) {
                Ok(opened) => log = opened,
                Err(error) => changed = changed.and(Err(error)),
            }
        }
        self.start_threads(&mut state, log)?;
        changed
    }

    /// Whether the cleaner has begun a round since `rounds` was last updated, or has had no reason
    /// to.
    pub fn cleaner_keeps_going(&self, rounds: &mut u64) -> bool {
        let now = self.cleaner_stats.rounds.load(Relaxed);
        std::mem::replace(rounds, now) != now
            || self.state.is_locked()
            || self.newest().store.doorbell().is_quiet()
    }

    pub fn cleaner_rounds(&self) -> u64 {
        self.cleaner_stats.rounds.load(Relaxed)
    }

    pub fn cleaner_time(&self) -> Duration {
        Duration::from_nanos(self.cleaner_stats.cpu_nanos.load(Relaxed))
    }

    /// Stops all use of a heap whose file was deleted or replaced, and says whether it was.
    pub fn retire_if_displaced(&self) -> bool {
        let (state, heap) = (self.state.lock(), self.newest());
        if !heap.is_in_place() && !state.is_closed {
            warn!("{:?} was deleted or replaced", state.spec.path);
            heap.store.retire();
        }
        heap.store.is_retired()
    }

    pub fn replace_if_retired(&self) -> Result<()> {
        let (mut state, heap) = (self.state.lock(), self.newest());
        if !heap.store.is_retired() || state.is_closed {
            return Ok(());
        }
        state.stop_memory_threads();
        if state.backup_writer.is_some() {
            let _ = heap.retire();
        }
        state.backup_writer = None;
        let spec =
            PoolSpec { heap_bytes: Some(heap.store.geometry().heap_bytes), ..state.spec.clone() };
        let mut log = open_log(&state.spec)?;
        let new = Arc::new(open_or_create(&spec, log.as_mut())?);
        *self.newest.lock() = new;
        self.start_threads(&mut state, log)
    }

    fn start_threads(&self, state: &mut State, log: Option<Log>) -> Result<()> {
        self.newest().store.show_budget(self.newest().store.held_bytes(), 0);
        state.cleaner = Some(Cleaner::start(
            self.newest(),
            &state.spec,
            self.cleaner_stats.clone(),
            self.budget.clone(),
        )?);
        state.memory_manager = MemoryManager::start(self.newest(), &state.spec, &self.budget)?;
        if let Some((log, backup)) = log.zip(state.spec.backup.as_ref()) {
            let watcher = self.sync_watcher.clone();
            let after_round = move || {
                if let Some(watcher) = &*watcher.lock() {
                    watcher();
                }
            };
            *self.backup_monitor.lock() = log.monitor();
            state.backup_writer =
                Some(BackupWriter::start(self.newest(), log, backup, after_round)?);
        }
        Ok(())
    }

    fn stop(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.stop_memory_threads();
        state.backup_writer = None;
    }

    /// Its clients get errors from now on.
    pub fn retire(&self) {
        self.newest().store.retire();
        self.stop();
    }

    /// Deletes the files of a pool that is not in service. Returns whether it had a heap.
    pub fn delete_files(heap: &Path) -> Result<bool> {
        let exists = file::open_existing(heap)?.is_some();
        if exists {
            std::fs::remove_file(heap).with_context(|| format!("cannot remove {heap:?}"))?;
        }
        SlowFile::remove_leftovers(heap, None);
        Ok(exists)
    }

    pub fn close(&self) -> Result<()> {
        self.stop();
        let closed = self.newest().store.close(CLOSE_TIMEOUT);
        if !closed.context("cannot write the heap to its device")? {
            info!("clients are still writing, so the heap will not be trusted after a reboot");
        }
        Ok(())
    }
}
