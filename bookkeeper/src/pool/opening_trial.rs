//! Finding out whether `opening.rs` could get a pool its heap, without changing any file.

use anyhow::{Context, Result, ensure};
use kv_backup::{Error, HeapSide, Log};
use kv_store::{Geometry, Origin, Store};

use super::backup_trial::try_open_log;
use super::heap::{self, item_bytes};
use super::opening::CANNOT_CHANGE;
use super::spec::PoolSpec;
use super::tier::SlowFile;
use super::{file, liveness, resize};
use crate::dry_run::{DryRun, nearest_folder};
use crate::limits::Limit;
use crate::size;

/// The heap that is there.
struct OldHeap {
    store: Store,
    slow: Option<SlowFile>,
    allocated_bytes: usize,
    is_trusted: bool,
}

/// Returns the size that the heap would have. `is_running` says that the pool's bookkeeper may
/// still be using its files.
pub fn try_start(spec: &PoolSpec, is_running: bool, dry_run: &mut DryRun) -> Result<usize> {
    let mut log = try_open_log(spec, is_running, dry_run)?;
    let old = OldHeap::inspect(spec)?;
    log.iter_mut().try_for_each(|log| check_pairing(log, old.as_ref(), is_running))?;
    let logged_bytes = log.as_ref().and_then(Log::heap).map(|(_, bytes)| bytes);
    let present_bytes = old.as_ref().map(|old| old.store.geometry().heap_bytes);
    let geometry = match &old {
        Some(old) if old.is_trusted => spec.geometry_after(&old.store)?,
        _ => spec.geometry_of_new(present_bytes, logged_bytes)?,
    };
    match old {
        None => try_create(spec, &geometry, 0, dry_run)?,
        Some(old) if !old.is_trusted => {
            old.release(spec, dry_run)?;
            try_create(spec, &geometry, 0, dry_run)?;
        }
        Some(old) => old.try_keep(spec, &geometry, dry_run)?,
    }
    Ok(geometry.heap_bytes)
}

fn check_pairing(log: &mut Log, old: Option<&OldHeap>, is_running: bool) -> Result<(), Error> {
    let Some(OldHeap { store, is_trusted, .. }) = old else { return log.ensure_restorable() };
    // A log that is being written moves on between our looks at it and at its heap.
    if is_running && log.heap().is_some_and(|(seed, _)| seed == store.superblock().seed) {
        return Ok(());
    }
    let heap = HeapSide::of(store);
    if *is_trusted { log.check_heap(&heap) } else { log.check_lost_heap(&heap) }
}

impl OldHeap {
    fn inspect(spec: &PoolSpec) -> Result<Option<Self>> {
        let Some((file, superblock)) = file::inspect(&spec.path)? else { return Ok(None) };
        let mut slow = None;
        if superblock.geometry.shape.slow_bytes > 0 {
            slow = Some(SlowFile::locate(&spec.path, &superblock, spec.slow_path())?);
        }
        let store = heap::map(&file, slow.as_ref(), &spec.path)?;
        let is_trusted = store.is_trusted(&Origin::of(&file)?);
        if is_trusted {
            heap::ensure_slow_tier_is_current(&store, &spec.path)?;
        }
        Ok(Some(Self { store, slow, allocated_bytes: file::allocated_bytes(&file), is_trusted }))
    }

    /// Its items are kept in place if it suits the settings, and are otherwise copied.
    fn try_keep(&self, spec: &PoolSpec, geometry: &Geometry, dry_run: &mut DryRun) -> Result<()> {
        if heap::suits(&self.store, self.slow.as_ref(), spec, geometry) {
            let missing = spec.first_bytes(geometry, 0).saturating_sub(self.allocated_bytes);
            return file::try_allocate(&spec.path, missing, dry_run);
        }
        let mut copy = || {
            let needed_bytes = resize::needed_bytes(&self.store, spec, geometry)?;
            ensure!(
                spec.settings.evict || item_bytes(&self.store) <= geometry.total_bytes(),
                "its {} of items do not fit, and -M forbids evicting them",
                size::show(item_bytes(&self.store))
            );
            try_create(spec, geometry, needed_bytes, dry_run)
        };
        copy().context(CANNOT_CHANGE)?;
        self.release(spec, dry_run)
    }

    fn release(&self, spec: &PoolSpec, dry_run: &mut DryRun) -> Result<()> {
        dry_run.book(&spec.path, -(self.allocated_bytes as isize))?;
        if let Some(slow) = &self.slow {
            dry_run.book(&slow.path, -(file::allocated_bytes(&slow.writable) as isize))?;
        }
        Ok(())
    }
}

fn try_create(
    spec: &PoolSpec,
    geometry: &Geometry,
    needed_bytes: usize,
    dry_run: &mut DryRun,
) -> Result<()> {
    let unpublished = file::unpublished_heap(&spec.path);
    if file::ensure_replaceable(&unpublished, file::looks_like_a_heap)? {
        let leftover = file::open(&unpublished, kv_heap::Access::ReadOnly);
        dry_run.book(
            &unpublished,
            -(leftover.map_or(0, |file| file::allocated_bytes(&file)) as isize),
        )?;
    }
    Limit::FileSize.ensure_allows(geometry.heap_bytes, "lower -m")?;
    file::try_allocate(&spec.path, spec.first_bytes(geometry, needed_bytes), dry_run)?;
    if let Some(slow) = &spec.slow {
        SlowFile::try_create(&spec.path, slow, dry_run)?;
    }
    let folder = nearest_folder(&spec.path)?;
    liveness::try_self_test(&folder).with_context(|| {
        format!("cannot keep a heap in {:?}", spec.path.parent().unwrap_or(&spec.path))
    })?;
    let memory = kv_control::memory::Limits::behind(&folder);
    spec.ensure_memory_can_hold(geometry, memory.as_ref())
}
