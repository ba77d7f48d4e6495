//! Changing a heap's size or features: the items are copied to a new heap, which then takes the name.

use anyhow::{Context, Result, anyhow, ensure};
use kv_store::{
    Counter, Error, Geometry, KeyList, Restorer, SCRATCH_BYTES, Settings, Shape, Store,
};
use tracing::{info, warn};

use super::heap::{Heap, item_bytes};
use super::spec::PoolSpec;
use crate::size;

/// `drained` is called once the old heap has had its last write.
pub fn resize(
    old: &Heap,
    spec: &PoolSpec,
    geometry: Geometry,
    drained: impl FnOnce(),
) -> Result<Heap> {
    let (was, will_be) = (old.store.geometry().shape, geometry.shape);
    let (from, to) = (describe(was), describe(will_be));
    let needed = needed_bytes(&old.store, spec, &geometry)?;
    info!("moving the items from a heap of {from} to one of {to}");
    let mut evicted = 0;
    let resized = Heap::create(spec, geometry, old.store.superblock().seed, needed, |new| {
        old.retire().map_err(|owner| anyhow!("client {owner} is stopped inside a write"))?;
        drained();
        new.store.clock().set_step(old.store.clock().step());
        new.store.set_backup_link(old.store.backup_link());
        new.store.set_log_mark(old.store.log_mark());
        new.store.place(spec.placement.placement_after(&old.store));
        let mut scratch = vec![0; SCRATCH_BYTES];
        let restorer =
            new.store.writer(&new.caller(), &mut scratch).into_restorer(old.store.flush_state());
        copy_items(&old.store, &new.store, restorer)?;
        evicted = new.store.total(Counter::Evictions);
        new.store.continue_counts_of(&old.store);
        Ok(())
    });
    if resized.is_err() {
        old.adopt(old.store.settings())?;
        return resized.with_context(|| format!("the heap keeps its size of {from}"));
    }
    old.remove_slow_tier();
    if evicted > 0 {
        warn!("{evicted} items did not fit, and were evicted");
    }
    if was.journaled && !will_be.journaled {
        warn!(
            "its backup is no longer kept up, and would restore outdated and deleted items; \
             give --backup again, or remove that folder"
        );
    }
    resized
}

/// What the new heap needs to take the old one's items.
pub fn needed_bytes(old: &Store, spec: &PoolSpec, geometry: &Geometry) -> Result<usize> {
    let (was, will_be) = (old.geometry().shape, geometry.shape);
    // A forgotten flag must not cost most of the items.
    ensure!(
        was.slow_bytes == 0 || will_be.slow_bytes > 0 || item_bytes(old) <= will_be.heap_bytes,
        "its {} of items do not fit without its slow tier; to drop them, flush it first",
        size::show(item_bytes(old))
    );
    let stay_slow = will_be.slow_bytes >= was.slow_bytes
        && spec.placement.placement_after(old) == old.placement();
    Ok(geometry.least_held_bytes() + old.held_bytes() + if stay_slow { 0 } else { was.slow_bytes })
}

fn describe(shape: Shape) -> String {
    let mut text = size::show(shape.heap_bytes).to_string();
    if shape.slow_bytes > 0 {
        text += &format!(" with a slow tier of {}", size::show(shape.slow_bytes));
    }
    if shape.journaled {
        text += " (backed up)";
    }
    text
}

/// A cache evicts only once the new heap is full in both tiers.
fn copy_items(old: &Store, new: &Store, mut restorer: Restorer<'_>) -> Result<()> {
    let settings = new.settings();
    new.configure(Settings { evict: false, ..settings });
    let reader = old.reader(()).verifying(true);
    let (mut list, mut value, mut too_large) = (KeyList::default(), Vec::new(), 0);
    for bucket in old.bucket_ids() {
        while !reader.list(bucket, &mut list)? {
            list.grow();
        }
        for (key, _) in list.iter() {
            let Some(item) = reader.get_growing(key, &mut value)? else { continue };
            let mut result = restorer.put(key, &value[..item.len], &item);
            if result == Err(Error::OutOfMemory) && settings.evict {
                new.configure(settings);
                result = restorer.put(key, &value[..item.len], &item);
            }
            match result {
                Err(Error::ValueTooLarge { .. }) if settings.evict => too_large += 1,
                result => result.context("the items do not fit")?,
            }
        }
    }
    if too_large > 0 {
        warn!("{too_large} values are larger than half the heap, and were dropped");
    }
    restorer.finish();
    new.configure(settings);
    Ok(())
}
