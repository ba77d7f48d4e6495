//! Which addresses are protected, so that an argument pointing there can be refused.
//!
//! One bit stands for each granule of the address space, in leaves that are made when first needed
//! and never freed. So the answer takes constant time and no lock. A flat table of suspects spares
//! most calls even that.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use kv_heap::GRANULE_BYTES;
use once_cell::race::OnceBox;

/// The kernel maps nothing above 48 bits unless asked to.
const GRANULES: usize = (1 << 48) / GRANULE_BYTES;
const LEAF_GRANULES: usize = 1 << 15;

type Leaf = [AtomicU64; LEAF_GRANULES / 64];

static LEAVES: [OnceBox<Leaf>; GRANULES / LEAF_GRANULES] =
    [const { OnceBox::new() }; GRANULES / LEAF_GRANULES];

/// By the low bits of a granule's number: whether it or the one before has ever been protected.
static SUSPECTS: [AtomicBool; 1 << 16] = [const { AtomicBool::new(false) }; 1 << 16];

#[inline(always)]
fn suspect(granule: usize) -> &'static AtomicBool {
    &SUSPECTS[granule % SUSPECTS.len()]
}

/// Relaxed is enough: a thread that has an address inside the range learnt it after this call.
pub(crate) fn mark(addresses: Range<usize>, protected: bool) {
    debug_assert!(addresses.start.is_multiple_of(GRANULE_BYTES), "a region has whole granules");
    debug_assert!(addresses.end.is_multiple_of(GRANULE_BYTES), "a region has whole granules");
    for granule in addresses.start / GRANULE_BYTES..addresses.end / GRANULE_BYTES {
        let leaf = LEAVES[granule / LEAF_GRANULES].get_or_init(new_leaf);
        let (word, bit) = (&leaf[granule % LEAF_GRANULES / 64], 1 << (granule % 64));
        if protected {
            word.fetch_or(bit, Relaxed);
            suspect(granule).store(true, Relaxed);
            suspect(granule + 1).store(true, Relaxed);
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
    let end = start.wrapping_add(len);
    (len >= GRANULE_BYTES || suspect(end / GRANULE_BYTES).load(Relaxed)) && has_marked(start, len)
}

/// It has C's convention because that cannot unwind, which keeps its callers short.
#[cold]
#[inline(never)]
extern "C" fn has_marked(start: usize, len: usize) -> bool {
    let last = start.saturating_add(len.saturating_sub(1)) / GRANULE_BYTES;
    len > 0 && (start / GRANULE_BYTES..GRANULES.min(last + 1)).any(is_marked)
}

fn is_marked(granule: usize) -> bool {
    let leaf = LEAVES[granule / LEAF_GRANULES % LEAVES.len()].get();
    leaf.is_some_and(|leaf| {
        leaf[granule % LEAF_GRANULES / 64].load(Relaxed) >> (granule % 64) & 1 == 1
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_ranges_that_touch_protected_memory_are_refused() {
        const G: usize = GRANULE_BYTES;
        let (start, end) = (0x1234 * G, 0x1236 * G);
        mark(start..end, true);
        let edges = [start - G, start, start + G, end, end + G];
        let places = || edges.iter().flat_map(|&edge| [edge - 1, edge, edge + 1]);
        for (from, to) in places().flat_map(|from| places().map(move |to| (from, to))) {
            let touches = from < to && from < end && to > start;
            assert_eq!(is_protected_range(from, to.saturating_sub(from)), touches, "{from} {to}");
        }
        mark(start..end, false);
        assert!(!is_protected_range(start, 1));
    }
}
