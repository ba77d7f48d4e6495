//! Coming by a heap: the one that is there, a copy of it, a restored one, or an empty one.

use anyhow::{Context, Result};
use kv_backup::Log;
use tracing::{info, warn};

use super::heap::Heap;
use super::spec::PoolSpec;
use super::tier::SlowFile;
use super::{backup, resize};
use crate::size;

pub(super) const CANNOT_CHANGE: &str =
    "cannot change the heap; start with its earlier -m, --backup and --slow-tier, or delete it";

pub(super) fn open_or_create(spec: &PoolSpec, log: Option<&mut Log>) -> Result<Heap> {
    let (seed, logged_bytes) = log.as_ref().and_then(|log| log.heap()).unzip();
    let (old, present_bytes) = match Heap::open(spec)? {
        Some(Ok(old)) => {
            let bytes = old.store.geometry().heap_bytes;
            (Some(old), Some(bytes))
        }
        Some(Err(bytes)) => {
            let outcome = if seed.is_some() { "using the backup" } else { "starting empty" };
            warn!(
                "{:?} is from another boot or a copy, and was not shut down cleanly: {outcome}",
                spec.path
            );
            (None, Some(bytes))
        }
        None => (None, logged_bytes),
    };
    let geometry = spec.geometry(present_bytes)?;
    match (&old, &log) {
        (Some(old), Some(log)) => log.check_owner(&old.store)?,
        (Some(_), None) => {}
        (None, _) => SlowFile::remove_leftovers(&spec.path, spec.slow_path()),
    }
    let heap = match (old, seed.zip(log)) {
        (Some(old), _) if old.suits(spec, &geometry) => {
            let bytes = spec.first_bytes(&geometry, 0);
            old.grow_to(bytes).with_context(|| {
                let (path, size) = (&spec.path, size::show(bytes));
                format!("{path:?} cannot grow to {size}; lower -m, or use --elastic")
            })?;
            old.adopt(spec.settings).map(|()| old)?
        }
        (Some(old), _) => resize::resize(&old, spec, geometry, || ()).context(CANNOT_CHANGE)?,
        (None, Some((seed, log))) => {
            Heap::create(spec, geometry, (seed, 0), |heap| backup::restore(log, heap))?
        }
        (None, None) => Heap::create(spec, geometry, (rand::random(), 0), |_| Ok(()))?,
    };
    info!(
        "{:?} has {} and holds {} items",
        spec.path,
        size::show(heap.store.held_bytes()),
        heap.items()
    );
    if heap.store.mapping().is_synchronous() {
        info!("it is on persistent memory, so every write survives a power cut");
    }
    Ok(heap)
}
