//! Which addresses are protected, so that an argument pointing there can be refused.
//!
//! One bit stands for each granule of the address space, in leaves that are made when first needed
//! and never freed. So the answer takes constant time and no lock.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use kv_heap::GRANULE_BYTES;
use once_cell::race::OnceBox;

/// The kernel maps nothing above 48 bits unless asked to.
const GRANULES: usize = (1 << 48) / GRANULE_BYTES;
const LEAF_GRANULES: usize = 1 << 15;

type Leaf = [AtomicU64; LEAF_GRANULES / 64];

static LEAVES: [OnceBox<Leaf>; GRANULES / LEAF_GRANULES] =
    [const { OnceBox::new() }; GRANULES / LEAF_GRANULES];

/// Relaxed is enough: a thread that has an address inside the range learnt it after this call.
pub(crate) fn mark(addresses: Range<usize>, protected: bool) {
    debug_assert!(addresses.start.is_multiple_of(GRANULE_BYTES), "a region has whole granules");
    debug_assert!(addresses.end.is_multiple_of(GRANULE_BYTES), "a region has whole granules");
    for granule in addresses.start / GRANULE_BYTES..addresses.end / GRANULE_BYTES {
        let leaf = LEAVES[granule / LEAF_GRANULES].get_or_init(new_leaf);
        let (word, bit) = (&leaf[granule % LEAF_GRANULES / 64], 1 << (granule % 64));
        if protected {
            word.fetch_or(bit, Relaxed);
        } else {
            word.fetch_and(!bit, Relaxed);
        }
    }
}

/// Built on the heap, since the thread's stack may be tiny.
fn new_leaf() -> Box<Leaf> {
    let words: Box<[_]> = (0..LEAF_GRANULES / 64).map(|_| AtomicU64::new(0)).collect();
    words.try_into().expect("it has that length")
}

/// Whether any of these bytes lies in a heap or a protected buffer. Reads none of them.
#[inline(always)]
pub fn is_protected(bytes: &[u8]) -> bool {
    is_protected_range(bytes.as_ptr().addr(), bytes.len())
}

#[inline(always)]
pub fn is_protected_range(start: usize, len: usize) -> bool {
    let (granule, within) = (start / GRANULE_BYTES, start % GRANULE_BYTES);
    if within + len > GRANULE_BYTES {
        spans_marked(granule, within + len)
    } else {
        len > 0 && is_marked(granule)
    }
}

#[cold]
fn spans_marked(first: usize, bytes: usize) -> bool {
    (first..GRANULES).take(bytes.div_ceil(GRANULE_BYTES)).any(is_marked)
}

#[inline(always)]
fn is_marked(granule: usize) -> bool {
    let leaf = LEAVES[granule / LEAF_GRANULES % LEAVES.len()].get();
    leaf.is_some_and(|leaf| {
        leaf[granule % LEAF_GRANULES / 64].load(Relaxed) >> (granule % 64) & 1 == 1
    })
}
