use std::arch::asm;
use std::arch::x86_64::{
    __m128i, _mm_and_si128, _mm_cmpeq_epi32, _mm_movemask_epi8, _mm_packs_epi16, _mm_packs_epi32,
    _mm_set1_epi32, _mm_setzero_si128,
};
use std::sync::atomic::AtomicU64;

/// One cache line of eight words.
#[repr(C, align(64))]
pub struct Line(pub [AtomicU64; 8]);

impl Line {
    /// Sets bit `i` if the high half of word `i`, under `mask`, equals `pattern`. The words are not
    /// read at one instant, so load a match again before relying on it.
    #[inline]
    pub fn matches(&self, mask: u32, pattern: u32) -> u32 {
        // SAFETY: SSE2 is part of x86-64.
        unsafe {
            _mm_movemask_epi8(_mm_packs_epi16(self.compare(mask, pattern), _mm_setzero_si128()))
                as u32
        }
    }

    /// The first such word, leaving out word 0.
    #[inline(always)]
    pub fn first_match(&self, mask: u32, pattern: u32) -> Option<&AtomicU64> {
        // SAFETY: as above.
        let pairs = unsafe { _mm_movemask_epi8(self.compare(mask, pattern)) } as u32 & 0xfffc;
        let at = 4 * std::num::NonZero::new(pairs)?.trailing_zeros() as usize;
        // SAFETY: each word has set two bits or none, so that is the offset of one of the eight.
        Some(unsafe { &*self.0.as_ptr().byte_add(at) })
    }

    /// Sixteen ones or sixteen zeros for each word.
    #[inline(always)]
    fn compare(&self, mask: u32, pattern: u32) -> __m128i {
        let (first, second): (__m128i, __m128i);
        // SAFETY: the four aligned loads cover exactly this line, and SSE2 is part of x86-64.
        unsafe {
            asm!(
                "movaps {first}, [{line}]",
                "shufps {first}, [{line} + 16], 0xdd",
                "movaps {second}, [{line} + 32]",
                "shufps {second}, [{line} + 48], 0xdd",
                line = in(reg) self,
                first = out(xmm_reg) first,
                second = out(xmm_reg) second,
                options(nostack, readonly, preserves_flags),
            );
            let compare = |halves| {
                let masked = _mm_and_si128(halves, _mm_set1_epi32(mask as i32));
                _mm_cmpeq_epi32(masked, _mm_set1_epi32(pattern as i32))
            };
            _mm_packs_epi32(compare(first), compare(second))
        }
    }
}
