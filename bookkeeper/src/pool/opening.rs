//! Coming by a heap: the one that is there, a copy of it, a restored one, or an empty one.

use anyhow::{Context, Result};
use kv_backup::Log;
use tracing::{info, warn};

use super::{Heap, PoolSpec, backup, resize};
use crate::size;

pub(super) fn open_or_create(spec: &PoolSpec, log: Option<&mut Log>) -> Result<Heap> {
    let old = Heap::open(&spec.path)?;
    let (seed, logged_bytes) = log.as_ref().and_then(|log| log.heap()).unzip();
    let geometry =
        spec.geometry(old.as_ref().map(|old| old.store.geometry().heap_bytes).or(logged_bytes))?;
    let old = match old {
        Some(old) if !old.is_trusted()? => {
            let outcome = if seed.is_some() { "using the backup" } else { "starting empty" };
            warn!(
                "{:?} is from another boot or a copy, and was not shut down cleanly: {outcome}",
                spec.path
            );
            old.discard().map(|()| None)?
        }
        old => old,
    };
    if let (Some(old), Some(log)) = (&old, &log) {
        log.check_owner(&old.store)?;
    }
    let heap = match (old, seed.zip(log)) {
        (Some(old), _) if *old.store.geometry() == geometry => {
            old.adopt(spec.settings).map(|()| old)?
        }
        (Some(old), _) => resize::resize(&old, spec, geometry, || ()).context(
            "cannot change the heap; start with its earlier -m and --backup, or delete it",
        )?,
        (None, Some((seed, log))) => {
            Heap::create(spec, geometry, seed, |heap| backup::restore(log, heap))?
        }
        (None, None) => Heap::create(spec, geometry, rand::random(), |_| Ok(()))?,
    };
    info!(
        "{:?} has {} and holds {} items",
        spec.path,
        size::show(geometry.heap_bytes),
        heap.items()
    );
    Ok(heap)
}
