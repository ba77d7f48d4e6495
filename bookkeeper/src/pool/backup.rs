//! A pool's backup: opening it, and restoring from it.

use std::cell::OnceCell;
use std::time::{Duration, Instant};

use anyhow::Result;
use kv_backup::{DiskFolder, Folder, Log, Progress, Restored, Rules};
use kv_s3::{Access, S3Folder, Timing};
use tracing::{info, warn};

use super::heap::Heap;
use super::spec::{BackupSpec, PoolSpec};
use crate::size;

const PROGRESS_PERIOD: Duration = Duration::from_millis(500);

pub(super) fn rules(spec: &PoolSpec, backup: &BackupSpec) -> Rules {
    let (heap_path, quorum, must_exist) = (spec.path.clone(), backup.quorum, backup.must_exist);
    Rules { heap_path, quorum, must_exist, ..Rules::for_pool(&spec.name) }
}

fn replicas(backup: &BackupSpec) -> Result<Vec<Box<dyn Folder>>> {
    let mut replicas: Vec<Box<dyn Folder>> = Vec::new();
    for path in &backup.folders {
        replicas.push(Box::new(DiskFolder::new(path, !backup.must_exist)));
    }
    for address in &backup.prefixes {
        let access = Access::from_environment()?;
        replicas.push(Box::new(S3Folder::new(address, &access, Timing::default())?));
    }
    Ok(replicas)
}

/// Reads what the replicas hold. `None` if the pool has no backup.
pub(super) fn open_log(spec: &PoolSpec) -> Result<Option<Log>> {
    let Some(backup) = &spec.backup else { return Ok(None) };
    Ok(Some(Log::open_with(replicas(backup)?, rules(spec, backup))?))
}

/// The same for a heap that is in use already. It waits for no disk, and any trouble is reported later.
pub(super) fn reopen_log(spec: &PoolSpec) -> Result<Option<Log>> {
    let Some(backup) = &spec.backup else { return Ok(None) };
    Ok(Some(Log::new(replicas(backup)?, rules(spec, backup))?))
}

pub(super) fn restore(log: &mut Log, heap: &Heap) -> Result<()> {
    let path = heap.path().with_extension("heap");
    info!("restoring {path:?} from the backup");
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
                    "restoring: {}% of {} for {path:?}",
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
    info!("restored {} items in {:.2?} to {path:?}", heap.items(), began.elapsed());
    Ok(())
}
