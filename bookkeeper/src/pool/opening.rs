//! Getting a pool its heap: the one that is there, a copy of it, a restored one, or an empty one.

use anyhow::{Context, Result};
use kv_backup::{HeapSide, Log};
use kv_store::Store;
use tracing::{info, warn};

use super::heap::{Found, Heap};
use super::spec::PoolSpec;
use super::tier::SlowFile;
use super::{backup, resize};
use crate::size;

pub(super) const CANNOT_CHANGE: &str =
    "cannot change the heap; start with its earlier -m, --backup and --slow-tier, or delete it";

pub(super) fn open_or_create(spec: &PoolSpec, mut log: Option<&mut Log>) -> Result<Heap> {
    let check_backup = |store: &Store, is_trusted| match &mut log {
        Some(log) if is_trusted => Ok(log.check_heap(&HeapSide::of(store))?),
        Some(log) => Ok(log.check_lost_heap(&HeapSide::of(store))?),
        None => Ok(()),
    };
    let heap = match Heap::open(spec, check_backup)? {
        Found::Trusted(old) => keep(*old, spec)?,
        Found::Untrusted { heap_bytes } => {
            let has_backup = log.as_ref().is_some_and(|log| log.heap().is_some());
            let outcome = if has_backup { "using the backup" } else { "starting empty" };
            warn!(
                "{:?} is from another boot or a copy, and was not shut down cleanly: {outcome}",
                spec.path
            );
            create(spec, Some(heap_bytes), log)?
        }
        Found::Nothing => create(spec, None, log)?,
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

/// Uses the old heap if it suits the settings, and otherwise copies its items to a new one.
fn keep(old: Heap, spec: &PoolSpec) -> Result<Heap> {
    let geometry = spec.geometry_after(&old.store)?;
    if !old.suits(spec, &geometry) {
        return resize::resize(&old, spec, geometry, || ()).context(CANNOT_CHANGE);
    }
    let bytes = spec.first_bytes(&geometry, 0);
    old.grow_to(bytes).with_context(|| {
        format!("{:?} cannot grow to {}; lower -m, or use --elastic", spec.path, size::show(bytes))
    })?;
    old.adopt(spec.settings)?;
    Ok(old)
}

/// Restores the backup if there is one. `last_bytes` is the size of a heap that was just removed.
fn create(spec: &PoolSpec, last_bytes: Option<usize>, mut log: Option<&mut Log>) -> Result<Heap> {
    log.iter_mut().try_for_each(|log| log.ensure_restorable())?;
    let (seed, logged_bytes) = log.as_ref().and_then(|log| log.heap()).unzip();
    let geometry = spec.geometry_of_new(last_bytes, logged_bytes)?;
    SlowFile::remove_leftovers(&spec.path, spec.slow_path());
    match (seed, log) {
        (Some(seed), Some(log)) => Heap::create(spec, geometry, seed, 0, |heap| {
            heap.store.place(spec.placement.placement_for_restore());
            backup::restore(log, heap)
        }),
        _ => Heap::create(spec, geometry, rand::random(), 0, |_| Ok(())),
    }
}
