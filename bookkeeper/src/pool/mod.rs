//! A pool: a name under which there is always one heap, and the threads that maintain it.

mod backup;
mod backup_trial;
mod budget;
mod cleaner;
mod cleaner_stats;
mod file;
mod heap;
mod helpers;
mod huge_pages;
mod liveness;
mod opening;
mod opening_trial;
mod resize;
mod spec;
mod steward;
mod tier;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kv_backup::Log;
use parking_lot::Mutex;
use tracing::{info, warn};

pub use budget::Budget;
pub use heap::Heap;
pub use opening_trial::try_start;
pub use spec::{BackupSpec, PoolSpec, Sharing};
pub use tier::{Nodes, Policy, SlowPlace, SlowSpec, Steering, node_list};

use backup::{Scribe, open_log};
use cleaner::Cleaner;
use cleaner_stats::Vitals;
use opening::open_or_create;
use steward::Steward;
use tier::SlowFile;

/// How long a shutdown waits for calls that are under way.
const CLOSE_PATIENCE: Duration = Duration::from_secs(1);

type Watcher = Box<dyn Fn() + Send>;

pub struct Pool {
    pub budget: Arc<Budget>,
    newest: Mutex<Arc<Heap>>,
    /// Held for as long as the heap is being replaced.
    care: Mutex<Care>,
    vitals: Arc<Vitals>,
    sync_watcher: Arc<Mutex<Option<Watcher>>>,
}

/// A pool's settings and its threads. The cleaner stops first, since it may be waiting for the backup.
struct Care {
    spec: PoolSpec,
    is_closed: bool,
    steward: Option<Steward>,
    cleaner: Option<Cleaner>,
    scribe: Option<Scribe>,
}

impl Care {
    fn stop_memory_threads(&mut self) {
        self.steward = None;
        self.cleaner = None;
    }
}

impl Pool {
    pub fn start(spec: PoolSpec) -> Result<Self> {
        let care = Care { spec, is_closed: false, steward: None, cleaner: None, scribe: None };
        let mut log = open_log(&care.spec)?;
        let heap = Arc::new(open_or_create(&care.spec, log.as_mut())?);
        let pool = Self {
            budget: Arc::default(),
            newest: heap.into(),
            care: care.into(),
            vitals: Arc::default(),
            sync_watcher: Arc::default(),
        };
        pool.start_threads(&mut pool.care.lock(), log)?;
        Ok(pool)
    }

    /// Waits for a replacement that is under way.
    pub fn heap(&self) -> Arc<Heap> {
        let _care = self.care.lock();
        self.newest()
    }

    /// It may be retired, but nobody has written to a later one.
    pub fn newest(&self) -> Arc<Heap> {
        self.newest.lock().clone()
    }

    /// `watcher` is called after each round of the backup.
    pub fn watch_syncs(&self, watcher: Watcher) {
        *self.sync_watcher.lock() = Some(watcher);
    }

    /// For memcached's `cache_memlimit`.
    pub fn set_size(&self, heap_bytes: usize) -> Result<()> {
        ensure!(
            self.care.lock().spec.sharing == Sharing::Alone,
            "this pool shares its memory; use kvctl config set"
        );
        self.reconfigure(|spec| spec.heap_bytes = Some(heap_bytes))
    }

    /// Another size means moving the items to a new heap, and writes wait meanwhile.
    pub fn reconfigure(&self, change: impl FnOnce(&mut PoolSpec)) -> Result<()> {
        let (mut care, heap) = (self.care.lock(), self.newest());
        ensure!(!care.is_closed, "the pool has been closed");
        let mut spec = care.spec.clone();
        change(&mut spec);
        let geometry = spec.geometry(Some(heap.store.geometry().heap_bytes))?;
        let stays = heap.suits(&spec, &geometry);
        if stays && spec == care.spec && care.scribe.is_some() == spec.backup.is_some() {
            return Ok(());
        }
        care.stop_memory_threads();
        let mut changed = Ok(());
        if stays {
            heap.store.configure(spec.settings);
        } else {
            match resize::resize(&heap, &spec, geometry, || care.scribe = None) {
                Ok(resized) => *self.newest.lock() = Arc::new(resized),
                Err(error) => changed = Err(error),
            }
        }
        if !stays || spec.backup != care.spec.backup {
            care.scribe = None;
        }
        if changed.is_ok() {
            care.spec = spec;
        }
        // The heap gets its threads back even after a failure, or if its backup cannot be opened.
        let mut log = None;
        if care.scribe.is_none() {
            match open_log(&care.spec) {
                Ok(opened) => log = opened,
                Err(error) => changed = changed.and(Err(error)),
            }
        }
        self.start_threads(&mut care, log)?;
        changed
    }

    /// Whether the cleaner has been round since `rounds` was last updated, or has had no reason to.
    pub fn cleaner_is_well(&self, rounds: &mut u64) -> bool {
        let now = self.vitals.rounds.load(Relaxed);
        std::mem::replace(rounds, now) != now
            || self.care.is_locked()
            || self.newest().store.doorbell().is_quiet()
    }

    pub fn cleaner_time(&self) -> Duration {
        Duration::from_nanos(self.vitals.cpu_nanos.load(Relaxed))
    }

    /// Stops all use of a heap whose file was deleted or replaced, and says whether it was.
    pub fn retire_if_displaced(&self) -> bool {
        let (care, heap) = (self.care.lock(), self.newest());
        if !heap.is_in_place() && !care.is_closed {
            warn!("{:?} was deleted or replaced", care.spec.path);
            heap.store.retire();
        }
        heap.store.is_retired()
    }

    pub fn replace_if_retired(&self) -> Result<()> {
        let (mut care, heap) = (self.care.lock(), self.newest());
        if !heap.store.is_retired() || care.is_closed {
            return Ok(());
        }
        care.stop_memory_threads();
        if care.scribe.is_some() {
            let _ = heap.store.drain(resize::DRAIN_PATIENCE);
        }
        care.scribe = None;
        let spec =
            PoolSpec { heap_bytes: Some(heap.store.geometry().heap_bytes), ..care.spec.clone() };
        let mut log = open_log(&care.spec)?;
        let new = Arc::new(open_or_create(&spec, log.as_mut())?);
        *self.newest.lock() = new;
        self.start_threads(&mut care, log)
    }

    fn start_threads(&self, care: &mut Care, log: Option<Log>) -> Result<()> {
        self.newest().store.show_budget(self.newest().store.held_bytes(), 0);
        care.cleaner = Some(Cleaner::start(
            self.newest(),
            &care.spec,
            self.vitals.clone(),
            self.budget.clone(),
        )?);
        care.steward = Steward::start(self.newest(), &care.spec, &self.budget)?;
        if let Some((log, backup)) = log.zip(care.spec.backup.as_ref()) {
            let watcher = self.sync_watcher.clone();
            let after_round = move || {
                if let Some(watcher) = &*watcher.lock() {
                    watcher();
                }
            };
            care.scribe = Some(Scribe::start(self.newest(), log, backup, after_round)?);
        }
        Ok(())
    }

    fn stop(&self) {
        let mut care = self.care.lock();
        care.is_closed = true;
        care.stop_memory_threads();
        care.scribe = None;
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
        let closed = self.newest().store.close(CLOSE_PATIENCE);
        if !closed.context("cannot write the heap to its device")? {
            info!("clients are still writing, so the heap will not be trusted after a reboot");
        }
        Ok(())
    }
}
