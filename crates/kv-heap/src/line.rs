use std::arch::asm;
use std::arch::x86_64::{
    __m128, _mm_and_si128, _mm_castps_si128, _mm_castsi128_ps, _mm_cmpeq_epi32, _mm_movemask_ps,
    _mm_set1_epi32,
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
        let (first, second): (__m128, __m128);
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
                let masked = _mm_and_si128(_mm_castps_si128(halves), _mm_set1_epi32(mask as i32));
                let equal = _mm_cmpeq_epi32(masked, _mm_set1_epi32(pattern as i32));
                _mm_movemask_ps(_mm_castsi128_ps(equal)) as u32
            };
            compare(first) | compare(second) << 4
        }
    }
}
