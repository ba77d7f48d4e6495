//! Writing a log from a heap that is in use, and that may be replaced by a resize meanwhile.

use std::io;

use kv_store::{Item, KeyCursor, KeyList, Listed, Store};

use super::writer::LogWriter;
use super::{Draft, Progress};
use crate::entry::Entry;
use crate::segment::Moment;

const PROGRESS_STEPS: u64 = 1000;

/// Gives the pool's heap, as it is now.
pub trait CurrentStore {
    fn store(&mut self) -> &Store;
}

fn moment_of(store: &Store) -> Moment {
    Moment { flush: store.flush_state(), second: store.now(), clock_step: store.clock().step() }
}

/// Each key is written as it is at some moment of the call. Returns the numbers of items and bytes.
pub fn snapshot_heap(
    heap: &mut dyn CurrentStore,
    pool: &str,
    draft: &mut Draft,
    progress: Progress<'_>,
) -> io::Result<(u64, u64)> {
    let mut writer = LogWriter::new(draft, heap.store().geometry().heap_bytes as u64);
    let (mut cursor, mut list, mut items) = (KeyCursor::default(), KeyList::default(), 0);
    let mut seed = heap.store().superblock().seed;
    loop {
        let store = heap.store();
        let listed = store.reader(()).verifying(true).list_next(&mut cursor, &mut list);
        match listed.map_err(io::Error::other)? {
            Listed::Keys => {
                seed = store.superblock().seed;
                items += write_items(store, &list, &mut writer)?;
            }
            Listed::NeedsRoom => list.grow(),
            Listed::End if store.superblock().seed == seed => {
                let heap_bytes = store.geometry().heap_bytes as u64;
                return Ok((items, writer.publish(moment_of(store), pool, seed, heap_bytes)?));
            }
            Listed::End | Listed::OtherHeap => {
                return Err(io::Error::other("the heap was made anew meanwhile; try again"));
            }
        }
        progress((cursor.share_done() * PROGRESS_STEPS as f64) as u64, PROGRESS_STEPS);
    }
}

/// Returns how many there still were.
fn write_items(store: &Store, list: &KeyList, writer: &mut LogWriter<'_>) -> io::Result<u64> {
    let (reader, moment) = (store.reader(()).verifying(true), moment_of(store));
    let mut keys: Vec<_> = list.iter().map(|(key, _)| (store.hash(key), key)).collect();
    keys.sort_unstable();
    let (mut count, mut value, mut held_value) = (0, Vec::new(), Vec::new());
    // An item is held back until the next is known, since it must be tied to one with its hash.
    let mut held = None::<(u64, &[u8], Item)>;
    let mut write = |(hash, key, item): (u64, &[u8], Item), value: &[u8], next: Option<u64>| {
        count += 1;
        let (value, is_tied_to_next) = (&value[..item.len], next == Some(hash));
        writer.add(Entry::Item { key, value, item, is_tied_to_next }, moment)
    };
    for (hash, key) in keys {
        if let Some(item) = reader.get_growing(key, &mut value).map_err(io::Error::other)? {
            if let Some(previous) = held.replace((hash, key, item)) {
                write(previous, &held_value, Some(hash))?;
            }
            std::mem::swap(&mut value, &mut held_value);
        }
    }
    held.map_or(Ok(()), |last| write(last, &held_value, None))?;
    Ok(count)
}
