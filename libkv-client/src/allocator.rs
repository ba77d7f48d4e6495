//! The allocator of libkv's C libraries.
//!
//! Rust ends the process when an ordinary allocation fails, as it may under `RLIMIT_AS`. That is not
//! ours to do to a C program. So large allocations are made fallibly, and small ones fall back on a
//! fixed reserve.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::UnsafeCell;
use std::ptr::null_mut;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const BLOCK_BYTES: usize = 256;
/// Each has 64 blocks. Nothing larger than a group comes from the reserve.
const GROUPS: usize = 16;

#[repr(align(256))]
struct Reserve(UnsafeCell<[u8; GROUPS * 64 * BLOCK_BYTES]>);

// SAFETY: `TAKEN` gives each block to one user at a time.
unsafe impl Sync for Reserve {}

static RESERVE: Reserve = Reserve(UnsafeCell::new([0; _]));
static TAKEN: [AtomicU64; GROUPS] = [const { AtomicU64::new(0) }; GROUPS];

/// `malloc`, with a reserve behind it.
pub struct Allocator;

/// A bit for each block that the layout needs, unless the reserve cannot serve it.
fn blocks_for(layout: Layout) -> Option<u64> {
    let count = layout.size().div_ceil(BLOCK_BYTES);
    ((1..=64).contains(&count) && layout.align() <= BLOCK_BYTES).then(|| u64::MAX >> (64 - count))
}

#[cold]
fn from_reserve(layout: Layout) -> *mut u8 {
    let Some(blocks) = blocks_for(layout) else { return null_mut() };
    for (group, taken) in TAKEN.iter().enumerate() {
        for first in 0..=blocks.leading_zeros() as usize {
            let take = |bits: u64| (bits & blocks << first == 0).then_some(bits | blocks << first);
            // Pairs with the release in `dealloc`.
            if taken.fetch_update(Acquire, Relaxed, take).is_ok() {
                let offset = (group * 64 + first) * BLOCK_BYTES;
                return RESERVE.0.get().cast::<u8>().wrapping_add(offset);
            }
        }
    }
    null_mut()
}

// SAFETY: each block comes from the system's allocator or from the reserve, and goes back there.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        let block = unsafe { System.alloc(layout) };
        if block.is_null() { from_reserve(layout) } else { block }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let number = block.addr().wrapping_sub(RESERVE.0.get().addr()) / BLOCK_BYTES;
        match TAKEN.get(number / 64).zip(blocks_for(layout)) {
            // Pairs with the acquire in `from_reserve`.
            Some((taken, blocks)) => _ = taken.fetch_and(!(blocks << (number % 64)), Release),
            // SAFETY: it came from there.
            None => unsafe { System.dealloc(block, layout) },
        }
    }
}
