//! A pool: a name under which there is always one heap, and the threads that look after it.

mod cleaner;
mod file;
mod heap;
mod huge_pages;
mod resize;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kv_store::{Geometry, Settings};
use parking_lot::{Mutex, RwLock};
use tracing::{info, warn};

pub use heap::Heap;

use crate::size::{self, MIB};
use cleaner::Cleaner;

const DEFAULT_HEAP_BYTES: usize = 64 * MIB;
/// How long a shutdown waits for calls that are under way.
const CLOSE_PATIENCE: Duration = Duration::from_secs(1);

pub struct PoolSpec {
    pub path: PathBuf,
    /// `None` keeps the size of an existing heap.
    pub geometry: Option<Geometry>,
    pub settings: Settings,
}

pub struct Pool {
    spec: PoolSpec,
    heap: RwLock<Arc<Heap>>,
    cleaner: Mutex<Option<Cleaner>>,
}

impl Pool {
    pub fn start(spec: PoolSpec) -> Result<Self> {
        let heap = Arc::new(open_or_create(&spec, Geometry::new(DEFAULT_HEAP_BYTES)?)?);
        let cleaner = Cleaner::start(heap.clone(), spec.settings)?;
        Ok(Self { spec, heap: heap.into(), cleaner: Some(cleaner).into() })
    }

    pub fn heap(&self) -> Arc<Heap> {
        self.heap.read().clone()
    }

    /// Stops all use of a heap whose file was deleted or replaced, and says whether it was.
    pub fn retire_if_displaced(&self) -> bool {
        let heap = self.heap();
        if !heap.is_in_place() {
            warn!("{:?} was deleted or replaced", self.spec.path);
            heap.store.retire();
        }
        heap.store.is_retired()
    }

    pub fn replace_if_retired(&self) -> Result<()> {
        let mut heap = self.heap.write();
        if heap.store.is_retired() {
            let mut cleaner = self.cleaner.lock();
            *cleaner = None;
            *heap = Arc::new(open_or_create(&self.spec, *heap.store.geometry())?);
            *cleaner = Some(Cleaner::start(heap.clone(), self.spec.settings)?);
        }
        Ok(())
    }

    pub fn close(&self) -> Result<()> {
        *self.cleaner.lock() = None;
        if !self
            .heap()
            .store
            .close(CLOSE_PATIENCE)
            .context("cannot write the heap to its device")?
        {
            info!("clients are still writing, so the heap will not be trusted after a reboot");
        }
        Ok(())
    }
}

fn open_or_create(spec: &PoolSpec, default: Geometry) -> Result<Heap> {
    let old = Heap::open(&spec.path)?;
    let geometry =
        spec.geometry.or(old.as_ref().map(|old| *old.store.geometry())).unwrap_or(default);
    ensure!(
        spec.settings.max_value_bytes <= geometry.largest_value_bytes(),
        "a value may have half the heap at most, which is {}; lower -I or raise -m",
        size::show(geometry.largest_value_bytes())
    );
    let heap = match old {
        Some(old) if !old.is_trusted()? => {
            warn!(
                "{:?} is from another boot or a copy, and was not shut down cleanly: starting empty",
                spec.path
            );
            old.discard()?;
            Heap::create(&spec.path, geometry, spec.settings, |_| Ok(()))?
        }
        Some(old) if *old.store.geometry() == geometry => old.adopt(spec.settings)?,
        Some(old) => resize::resize(old, geometry, spec.settings)?,
        None => Heap::create(&spec.path, geometry, spec.settings, |_| Ok(()))?,
    };
    let items = heap.store.total(kv_store::Counter::Items).cast_signed().max(0);
    info!("{:?} has {} and holds {items} items", spec.path, size::show(geometry.heap_bytes));
    Ok(heap)
}
