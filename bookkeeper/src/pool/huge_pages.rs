//! Huge pages spare every client most of its page faults and TLB misses.

use std::sync::Weak;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use kv_heap::GRANULE_BYTES;
use tracing::debug;

use super::heap::Heap;

/// Pages that clients are using at that moment cannot be collapsed, so failures get more tries.
const PAUSES: [Duration; 4] =
    [Duration::ZERO, Duration::from_millis(100), Duration::from_secs(1), Duration::from_secs(10)];

pub fn collapse_in_background(heap: Weak<Heap>) {
    let _ = thread::Builder::new().name("huge pages".into()).spawn(move || collapse(&heap));
}

/// Runs ahead of `fill`, which writes a new heap from its front.
pub fn while_filling<T>(heap: &Heap, fill: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(!heap.holds_all());
    let starts =
        (0..heap.store.geometry().heap_bytes / GRANULE_BYTES).map(|number| number * GRANULE_BYTES);
    thread::scope(|scope| {
        let starts = starts.take_while(|_| !is_done.load(Relaxed));
        let run = || {
            starts.for_each(|start| _ = heap.store.mapping().collapse(start..start + GRANULE_BYTES))
        };
        let _ = thread::Builder::new().spawn_scoped(scope, run);
        let result = fill();
        is_done.store(true, Relaxed);
        result
    })
}

fn collapse(heap: &Weak<Heap>) -> Option<()> {
    let granules = heap.upgrade()?.store.geometry().heap_bytes / GRANULE_BYTES;
    let mut left: Vec<_> = (0..granules).map(|number| number * GRANULE_BYTES).collect();
    for pause in PAUSES {
        thread::sleep(pause);
        let mut failed = Vec::new();
        for start in left {
            // Collapsing would fill the holes of a heap that has given memory back.
            match heap
                .upgrade()
                .filter(|heap| heap.holds_all())?
                .store
                .mapping()
                .collapse(start..start + GRANULE_BYTES)
            {
                Ok(()) => {}
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                    debug!("this kernel or file system cannot give the heap huge pages");
                    return None;
                }
                Err(_) => failed.push(start),
            }
        }
        left = failed;
        if left.is_empty() {
            break;
        }
    }
    debug!("{} of {granules} huge pages are in place", granules - left.len());
    Some(())
}
