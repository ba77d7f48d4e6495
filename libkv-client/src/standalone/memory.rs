//! Giving a heap its memory before it is used, so that no call can meet a full file system.

use std::fs::File;

use kv_control::memory::Limits;
use kv_control::size::MIB;
use kv_control::space::{allocated_bytes, fill, free_bytes};
use kv_heap::GRANULE_BYTES;
use kv_store::Store;

/// Other processes may be doing the same, and may be using the heap already.
pub(super) fn provide(file: &File, store: &Store) -> Result<(), String> {
    let bytes = store.held_bytes();
    if allocated_bytes(file) >= bytes {
        return Ok(());
    }
    ensure_room(file, bytes)?;
    // A huge page would fill the holes of a heap that has given memory back.
    let mut wants_huge_pages = bytes == store.geometry().heap_bytes;
    for (range, _) in store.runs().into_iter().filter(|&(_, is_held)| is_held) {
        for start in range.clone().step_by(GRANULE_BYTES) {
            let part = start..range.end.min(start + GRANULE_BYTES);
            fill(file, part.clone()).map_err(|error| {
                format!("cannot allocate the heap's {} MiB: {error}; choose a folder on tmpfs that has room", bytes / MIB)
            })?;
            // They spare each process most of its page faults.
            if wants_huge_pages && let Err(error) = store.mapping().collapse(part) {
                wants_huge_pages = error.raw_os_error() != Some(libc::EINVAL);
            }
        }
    }
    Ok(())
}

/// Fails unless the file can grow to `bytes`.
pub(super) fn ensure_room(file: &File, bytes: usize) -> Result<(), String> {
    // These come first, so that what others allocate meanwhile is not counted against us twice.
    let free = free_bytes(file).map_err(|error| error.to_string())?;
    let obtainable = Limits::behind(file).map_or(usize::MAX, |limits| limits.obtainable());
    let missing = bytes.saturating_sub(allocated_bytes(file));
    let needed = missing.div_ceil(MIB);
    if missing > free {
        Err(format!(
            "the heap needs {needed} MiB but its file system has only {} MiB free; ask for less, \
             choose another folder, or enlarge the file system (in Docker, with --shm-size)",
            free / MIB
        ))
    } else if missing > obtainable {
        Err(format!(
            "the heap needs {needed} MiB but the machine or cgroup has only {} MiB of memory left; \
             ask for less",
            obtainable / MIB
        ))
    } else {
        Ok(())
    }
}
