//! Huge pages spare every client most of its page faults and TLB misses.

use std::sync::Weak;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use kv_heap::GRANULE_BYTES;
use kv_store::Store;
use tracing::debug;

/// Pages that clients are using at that moment cannot be collapsed, so failures get more tries.
const PAUSES: [Duration; 4] =
    [Duration::ZERO, Duration::from_millis(100), Duration::from_secs(1), Duration::from_secs(10)];

pub fn collapse_in_background(heap: Weak<impl AsRef<Store> + Send + Sync + 'static>) {
    let _ = thread::Builder::new().name("huge pages".into()).spawn(move || collapse(&heap));
}

/// Runs ahead of `fill`, which writes a new heap from its front.
pub fn while_filling<T>(store: &Store, fill: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(has_holes(store));
    let run = || {
        for start in page_starts(store) {
            if is_done.load(Relaxed) {
                return;
            }
            let _ = store.mapping().collapse(start..start + GRANULE_BYTES);
        }
    };
    thread::scope(|scope| {
        let _ = thread::Builder::new().spawn_scoped(scope, run);
        let result = fill();
        is_done.store(true, Relaxed);
        result
    })
}

/// Collapsing would fill the holes of a heap that has given memory back.
fn has_holes(store: &Store) -> bool {
    store.held_bytes() != store.geometry().heap_bytes
}

fn page_starts(store: &Store) -> Vec<usize> {
    (0..store.geometry().heap_bytes / GRANULE_BYTES).map(|number| number * GRANULE_BYTES).collect()
}

fn collapse(heap: &Weak<impl AsRef<Store>>) {
    let Some(mut left) = heap.upgrade().map(|heap| page_starts((*heap).as_ref())) else { return };
    let pages = left.len();
    for pause in PAUSES {
        thread::sleep(pause);
        let mut failed = Vec::new();
        for start in left {
            let Some(heap) = heap.upgrade() else { return };
            let store = (*heap).as_ref();
            if has_holes(store) {
                return;
            }
            match store.mapping().collapse(start..start + GRANULE_BYTES) {
                Ok(()) => {}
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                    debug!("this kernel or file system cannot give the heap huge pages");
                    return;
                }
                Err(_) => failed.push(start),
            }
        }
        left = failed;
        if left.is_empty() {
            break;
        }
    }
    debug!("{} of {pages} huge pages are in place", pages - left.len());
}
