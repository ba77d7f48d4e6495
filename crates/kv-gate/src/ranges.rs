//! Which addresses are protected, so that an argument pointing there can be refused.
//!
//! One bit stands for each granule of the address space. The table is 8 MiB of zero pages, of which
//! a process touches one or two, and it answers in constant time without a lock.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use kv_heap::GRANULE_BYTES;

/// The kernel maps nothing above 47 bits unless asked to.
const GRANULES: usize = (1 << 47) / GRANULE_BYTES;

static PROTECTED: [AtomicU64; GRANULES / 64] = [const { AtomicU64::new(0) }; GRANULES / 64];

pub(crate) fn mark(addresses: Range<usize>, protected: bool) {
    for granule in addresses.start / GRANULE_BYTES..addresses.end / GRANULE_BYTES {
        let (word, bit) = (&PROTECTED[granule / 64], 1 << (granule % 64));
        if protected {
            word.fetch_or(bit, SeqCst);
        } else {
            word.fetch_and(!bit, SeqCst);
        }
    }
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
    PROTECTED.get(granule / 64).is_some_and(|word| word.load(Relaxed) >> (granule % 64) & 1 == 1)
}
