//! A pool: a name under which there is always one heap, and the threads that look after it.

mod cleaner;
mod file;
mod heap;
mod helpers;
mod huge_pages;
mod resize;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kv_store::{Geometry, Settings};
use parking_lot::Mutex;
use tracing::{info, warn};

pub use heap::Heap;

use crate::size::{self, MIB};
use cleaner::{Cleaner, Vitals};

const DEFAULT_HEAP_BYTES: usize = 64 * MIB;
/// How long a shutdown waits for calls that are under way.
const CLOSE_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct PoolSpec {
    pub path: PathBuf,
    /// `None` keeps the size of an existing heap.
    pub geometry: Option<Geometry>,
    pub settings: Settings,
    /// How many threads clean. At least one.
    pub cleaners: usize,
}

pub struct Pool {
    newest: Mutex<Arc<Heap>>,
    /// Held for as long as the heap is being replaced.
    care: Mutex<Care>,
    vitals: Arc<Vitals>,
}

struct Care {
    spec: PoolSpec,
    cleaner: Option<Cleaner>,
}

impl Pool {
    pub fn start(spec: PoolSpec) -> Result<Self> {
        let heap = Arc::new(open_or_create(&spec)?);
        let vitals = Arc::<Vitals>::default();
        let cleaner = Some(Cleaner::start(heap.clone(), &spec, vitals.clone())?);
        Ok(Self { newest: heap.into(), care: Care { spec, cleaner }.into(), vitals })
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

    /// Another size means moving the items to a new heap, and writes wait meanwhile.
    pub fn reconfigure(
        &self,
        geometry: Option<Geometry>,
        settings: Option<Settings>,
    ) -> Result<()> {
        let (mut care, heap) = (self.care.lock(), self.newest());
        let (geometry, settings) =
            (geometry.unwrap_or(*heap.store.geometry()), settings.unwrap_or(care.spec.settings));
        check_value_limit(settings, geometry)?;
        if (geometry, settings) == (*heap.store.geometry(), care.spec.settings) {
            return Ok(());
        }
        self.pausing_cleaner(&mut care, |spec| {
            if geometry == *heap.store.geometry() {
                heap.store.configure(settings);
            } else {
                let resized = resize::resize(&heap, geometry, settings)?;
                *self.newest.lock() = Arc::new(resized);
            }
            spec.settings = settings;
            Ok(())
        })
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
        if !heap.is_in_place() {
            warn!("{:?} was deleted or replaced", care.spec.path);
            heap.store.retire();
        }
        heap.store.is_retired()
    }

    pub fn replace_if_retired(&self) -> Result<()> {
        let (mut care, heap) = (self.care.lock(), self.newest());
        if heap.store.is_retired() {
            let spec = PoolSpec { geometry: Some(*heap.store.geometry()), ..care.spec.clone() };
            self.pausing_cleaner(&mut care, |_| {
                open_or_create(&spec).map(|new| *self.newest.lock() = Arc::new(new))
            })?;
        }
        Ok(())
    }

    fn pausing_cleaner(
        &self,
        care: &mut Care,
        work: impl FnOnce(&mut PoolSpec) -> Result<()>,
    ) -> Result<()> {
        care.cleaner = None;
        let result = work(&mut care.spec);
        care.cleaner = Some(Cleaner::start(self.newest(), &care.spec, self.vitals.clone())?);
        result
    }

    pub fn close(&self) -> Result<()> {
        let mut care = self.care.lock();
        care.cleaner = None;
        let closed = self.newest().store.close(CLOSE_PATIENCE);
        if !closed.context("cannot write the heap to its device")? {
            info!("clients are still writing, so the heap will not be trusted after a reboot");
        }
        Ok(())
    }
}

pub fn check_value_limit(settings: Settings, geometry: Geometry) -> Result<()> {
    ensure!(
        settings.max_value_bytes <= geometry.largest_value_bytes(),
        "a value may have half the heap at most, which is {}; lower -I or raise -m",
        size::show(geometry.largest_value_bytes())
    );
    Ok(())
}

fn open_or_create(spec: &PoolSpec) -> Result<Heap> {
    let old = Heap::open(&spec.path)?;
    let geometry = spec.geometry.or(old.as_ref().map(|old| *old.store.geometry()));
    let geometry = geometry.map_or_else(|| Geometry::new(DEFAULT_HEAP_BYTES), Ok)?;
    check_value_limit(spec.settings, geometry)?;
    let heap = match old {
        Some(old) if !old.is_trusted()? => {
            warn!(
                "{:?} is from another boot or a copy, and was not shut down cleanly: starting empty",
                spec.path
            );
            old.discard()?;
            Heap::create(&spec.path, geometry, spec.settings, |_| Ok(()))?
        }
        Some(old) if *old.store.geometry() == geometry => old.adopt(spec.settings).map(|()| old)?,
        Some(old) => resize::resize(&old, geometry, spec.settings)
            .context("cannot change -m; start without it to use the heap as it is, or delete it")?,
        None => Heap::create(&spec.path, geometry, spec.settings, |_| Ok(()))?,
    };
    let items = heap.store.total(kv_store::Counter::Items).cast_signed().max(0);
    info!("{:?} has {} and holds {items} items", spec.path, size::show(geometry.heap_bytes));
    Ok(heap)
}
