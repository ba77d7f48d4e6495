use std::arch::asm;
use std::marker::PhantomData;

use crate::{Mapping, c_library};

/// A range of a mapping, for writing. Where the compiler can see that a part fits, it costs no check.
pub struct Room<'a> {
    start: *mut u8,
    len: usize,
    _mapping: PhantomData<&'a Mapping>,
}

impl Room<'_> {
    /// # Safety
    /// The range must lie in a mapping that outlives the room.
    #[inline(always)]
    pub(crate) unsafe fn new(start: *mut u8, len: usize) -> Self {
        Self { start, len, _mapping: PhantomData }
    }

    /// Writes at its start.
    #[inline(always)]
    pub fn write_words<const N: usize>(&self, words: [u64; N]) {
        assert!(8 * N <= self.len, "more words than room");
        for (index, word) in words.into_iter().enumerate() {
            let address = self.start.wrapping_add(8 * index);
            // SAFETY: the word lies in the room, to which no Rust reference points.
            unsafe {
                asm!("mov [{}], {}", in(reg) address, in(reg) word, options(nostack, preserves_flags))
            }
        }
    }

    #[inline(always)]
    pub fn write(&self, at: usize, bytes: &[u8]) {
        assert!(at <= self.len && bytes.len() <= self.len - at, "more bytes than room");
        // SAFETY: both ranges are valid, and no Rust slice lies inside a mapping.
        unsafe { c_library::racy_copy(self.start.add(at), bytes.as_ptr(), bytes.len()) }
    }
}
