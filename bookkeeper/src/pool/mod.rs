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
use parking_lot::Mutex;
use tracing::{info, warn};

pub use heap::Heap;

use crate::size::{self, MIB};
use cleaner::Cleaner;

const DEFAULT_HEAP_BYTES: usize = 64 * MIB;
/// How long a shutdown waits for calls that are under way.
const CLOSE_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct PoolSpec {
    pub path: PathBuf,
    /// `None` keeps the size of an existing heap.
    pub geometry: Option<Geometry>,
    pub settings: Settings,
}

pub struct Pool {
    newest: Mutex<Arc<Heap>>,
    /// Held for as long as the heap is being replaced.
    care: Mutex<Care>,
}

struct Care {
    spec: PoolSpec,
    cleaner: Option<Cleaner>,
}

impl Pool {
    pub fn start(spec: PoolSpec) -> Result<Self> {
        let heap = Arc::new(open_or_create(&spec)?);
        let cleaner = Some(Cleaner::start(heap.clone(), spec.settings)?);
        Ok(Self { newest: heap.into(), care: Care { spec, cleaner }.into() })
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

    /// Moves the items to a heap of another size. Writes wait meanwhile.
    pub fn resize(&self, geometry: Geometry) -> Result<()> {
        let mut care = self.care.lock();
        let settings = care.spec.settings;
        check_value_limit(settings, geometry)?;
        self.replace(&mut care, |old| resize::resize(old, geometry, settings))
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
            self.replace(&mut care, |_| open_or_create(&spec))?;
        }
        Ok(())
    }

    fn replace(
        &self,
        care: &mut Care,
        successor: impl FnOnce(&Heap) -> Result<Heap>,
    ) -> Result<()> {
        care.cleaner = None;
        let replaced = successor(&self.newest()).map(|new| *self.newest.lock() = Arc::new(new));
        care.cleaner = Some(Cleaner::start(self.newest(), care.spec.settings)?);
        replaced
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

fn check_value_limit(settings: Settings, geometry: Geometry) -> Result<()> {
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
