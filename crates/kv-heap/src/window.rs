//! A stretch of a mapping that is longer than any record, so that one check covers all reads of one.

use std::arch::asm;
use std::marker::PhantomData;

use crate::{Mapping, short};

pub const WINDOW_BYTES: usize = 128 << 10;

/// What is read through it may be torn: the caller validates afterwards. Where the compiler can see
/// that a part lies inside, it costs no check.
#[derive(Clone, Copy)]
pub struct Window<'a> {
    start: *const u8,
    _mapping: PhantomData<&'a Mapping>,
}

impl Window<'_> {
    /// # Safety
    /// [`WINDOW_BYTES`] from `start` on must lie in a mapping that outlives the window.
    #[inline(always)]
    pub(crate) unsafe fn new(start: *const u8) -> Self {
        Self { start, _mapping: PhantomData }
    }

    #[inline(always)]
    fn span(self, at: usize, len: usize) -> *const u8 {
        assert!(at <= WINDOW_BYTES && len <= WINDOW_BYTES - at, "outside the window");
        self.start.wrapping_add(at)
    }

    #[inline(always)]
    pub fn word<const AT: usize>(self) -> u64 {
        const { assert!(AT + 8 <= WINDOW_BYTES) };
        let word;
        // SAFETY: the word lies in the window.
        unsafe {
            asm!(
                "mov {}, [{} + {}]", lateout(reg) word, in(reg) self.start, const AT,
                options(nostack, readonly, preserves_flags),
            );
        }
        word
    }

    /// Starts fetching the cache line of this byte.
    #[inline(always)]
    pub fn prefetch<const AT: usize>(self) {
        // SAFETY: a prefetch never faults and changes nothing.
        unsafe {
            asm!(
                "prefetcht0 [{} + {}]", in(reg) self.start, const AT,
                options(nostack, readonly, preserves_flags),
            );
        }
    }

    #[inline(always)]
    pub fn equals(self, at: usize, expected: &[u8]) -> bool {
        // SAFETY: `span` has checked the range.
        unsafe { short::equals(self.span(at, expected.len().max(8)), expected) }
    }

    #[inline(always)]
    pub fn read(self, at: usize, out: &mut [u8]) {
        // SAFETY: both ranges are valid, and no Rust slice lies inside a mapping.
        unsafe { short::racy_copy(out.as_mut_ptr(), self.span(at, out.len()), out.len()) }
    }
}
