//! Changing `-m`: the items are copied to a new heap, which then takes the name.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use kv_store::{Error, Expiry, Geometry, KeyList, SCRATCH_BYTES, Settings, Store, Write, Writer};
use tracing::{info, warn};

use super::Heap;
use crate::size;

const DRAIN_PATIENCE: Duration = Duration::from_secs(5);

pub fn resize(old: &Heap, geometry: Geometry, settings: Settings) -> Result<Heap> {
    let (from, to) = (size::show(old.store.geometry().heap_bytes), size::show(geometry.heap_bytes));
    info!("moving the items from a heap of {from} to one of {to}");
    let resized = Heap::create(old.path(), geometry, settings, |new| {
        old.store.retire();
        old.store
            .drain(DRAIN_PATIENCE)
            .map_err(|owner| anyhow!("client {owner} is stopped inside a write"))?;
        copy_items(
            &old.store,
            &new.store.writer(&new.caller(), &mut vec![0; SCRATCH_BYTES]),
            settings.evict,
        )
    });
    if resized.is_err() {
        let settings = old.store.settings();
        old.adopt(settings)?;
    }
    resized.with_context(|| format!("the heap keeps its size of {from}"))
}

fn copy_items(old: &Store, writer: &Writer<'_>, may_lose: bool) -> Result<()> {
    let reader = old.reader(()).verifying(true);
    let (mut list, mut value, mut too_large) = (KeyList::default(), Vec::new(), 0);
    let pending_flush = old.pending_flush();
    for bucket in old.bucket_ids() {
        while !reader.list(bucket, &mut list)? {
            list.grow();
        }
        for (key, listed) in list.iter() {
            value.resize(listed.len, 0);
            let Some(item) = reader.get(key, &mut value)? else { continue };
            let expiry = Expiry::from_stored(item.expires);
            match writer.set(
                key,
                &value,
                &Write { flags: item.flags, expiry, marks: item.marks, ..Write::default() },
            ) {
                Err(Error::ValueTooLarge { .. }) if may_lose => too_large += 1,
                result => _ = result.context("the items do not fit")?,
            }
        }
    }
    if too_large > 0 {
        warn!("{too_large} values are larger than -I allows, and were dropped");
    }
    pending_flush.map_or(Ok(()), |when| Ok(writer.flush(Expiry::At(when))?))
}
