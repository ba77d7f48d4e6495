//! Changing a heap's size or features: the items are copied to a new heap, which then takes the name.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use kv_store::{Error, Geometry, KeyList, Restorer, SCRATCH_BYTES, Store};
use tracing::{info, warn};

use super::{Heap, PoolSpec};
use crate::size;

pub const DRAIN_PATIENCE: Duration = Duration::from_secs(5);

/// `drained` is called once the old heap has had its last write.
pub fn resize(
    old: &Heap,
    spec: &PoolSpec,
    geometry: Geometry,
    drained: impl FnOnce(),
) -> Result<Heap> {
    let (from, to) = (size::show(old.store.geometry().heap_bytes), size::show(geometry.heap_bytes));
    info!("moving the items from a heap of {from} to one of {to}");
    let needed = geometry.least_held_bytes()
        + old.store.held_bytes()
        + old.store.geometry().shape.slow_bytes;
    let resized = Heap::create(spec, geometry, (old.store.superblock().seed, needed), |new| {
        old.store.retire();
        old.store
            .drain(DRAIN_PATIENCE)
            .map_err(|owner| anyhow!("client {owner} is stopped inside a write"))?;
        drained();
        new.store.set_backup_link(old.store.backup_link());
        let mut scratch = vec![0; SCRATCH_BYTES];
        let restorer =
            new.store.writer(&new.caller(), &mut scratch).into_restorer(old.store.flush_state());
        copy_items(&old.store, restorer, spec.settings.evict)
    });
    match resized {
        Ok(_) => old.remove_slow_tier(),
        Err(_) => old.adopt(old.store.settings())?,
    }
    resized.with_context(|| format!("the heap keeps its size of {from}"))
}

fn copy_items(old: &Store, mut restorer: Restorer<'_>, may_lose: bool) -> Result<()> {
    let reader = old.reader(()).verifying(true);
    let (mut list, mut value, mut too_large) = (KeyList::default(), Vec::new(), 0);
    for bucket in old.bucket_ids() {
        while !reader.list(bucket, &mut list)? {
            list.grow();
        }
        for (key, _) in list.iter() {
            let Some(item) = reader.get_growing(key, &mut value)? else { continue };
            match restorer.put(key, &value[..item.len], &item) {
                Err(Error::ValueTooLarge { .. }) if may_lose => too_large += 1,
                result => result.context("the items do not fit")?,
            }
        }
    }
    if too_large > 0 {
        warn!("{too_large} values are larger than half the heap, and were dropped");
    }
    restorer.finish();
    Ok(())
}
