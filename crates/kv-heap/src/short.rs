//! Comparing and copying keys and values that are so short that a call would cost more than the work.
//!
//! The bytes may change meanwhile, so the compiler is not told what these instructions do.

use std::arch::asm;

use crate::c_library;

/// # Safety
/// As many bytes as `expected` has, and eight at least, must be mapped at `found`.
#[inline(always)]
pub(crate) unsafe fn equals(found: *const u8, expected: &[u8]) -> bool {
    let (len, expected_at) = (expected.len(), expected.as_ptr());
    // SAFETY: every load lies within those bytes.
    unsafe {
        if len >= 16 {
            return ends_are_equal(found, expected_at, len)
                && (len <= 32 || middles_are_equal(found, expected_at, len));
        }
        match (expected.first_chunk(), expected.last_chunk()) {
            (Some(&first), Some(&last)) => {
                load(found) == u64::from_le_bytes(first)
                    && load(found.add(len - 8)) == u64::from_le_bytes(last)
            }
            _ => expected.iter().zip(load(found).to_le_bytes()).all(|(&a, b)| a == b),
        }
    }
}

/// Compares all but the first sixteen bytes and the last sixteen.
#[inline(always)]
unsafe fn middles_are_equal(a: *const u8, b: *const u8, len: usize) -> bool {
    // SAFETY: the caller's promise. Each part ends before `len`.
    (16..len - 16).step_by(32).all(|at| unsafe {
        let part = (len - at).min(32);
        ends_are_equal(a.add(at), b.add(at), part)
    })
}

/// Compares the first sixteen bytes and the last sixteen.
#[inline(always)]
unsafe fn ends_are_equal(a: *const u8, b: *const u8, len: usize) -> bool {
    let same_bytes: u32;
    // SAFETY: the caller's promise.
    unsafe {
        asm!(
            "movdqu {first}, [{a}]",
            "movdqu {other}, [{b}]",
            "pcmpeqb {first}, {other}",
            "movdqu {last}, [{a} + {len} - 16]",
            "movdqu {other}, [{b} + {len} - 16]",
            "pcmpeqb {last}, {other}",
            "pand {first}, {last}",
            "pmovmskb {same:e}, {first}",
            a = in(reg) a, b = in(reg) b, len = in(reg) len, same = lateout(reg) same_bytes,
            first = out(xmm_reg) _, last = out(xmm_reg) _, other = out(xmm_reg) _,
            options(nostack, readonly, preserves_flags),
        );
    }
    same_bytes == 0xffff
}

/// # Safety
/// Eight bytes must be mapped at `address`.
#[inline(always)]
pub(crate) unsafe fn load(address: *const u8) -> u64 {
    let word;
    // SAFETY: the caller's promise.
    unsafe {
        asm!("mov {}, [{}]", lateout(reg) word, in(reg) address, options(nostack, readonly, preserves_flags));
    }
    word
}

/// For bytes that are likely to be a key.
///
/// # Safety
/// Both ranges must be mapped and disjoint.
#[inline(always)]
pub(crate) unsafe fn racy_copy_key(to: *mut u8, from: *const u8, len: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        match len {
            16..=32 => copy_ends::<1>(to, from, len),
            ..16 => copy_few(to, from, len),
            _ => copy_rest(to, from, len),
        }
    }
}

/// # Safety
/// Both ranges must be mapped and disjoint.
#[inline(always)]
pub(crate) unsafe fn racy_copy(to: *mut u8, from: *const u8, len: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        match len {
            65..=128 => copy_ends::<4>(to, from, len),
            33..=64 => copy_ends::<2>(to, from, len),
            16..=32 => copy_ends::<1>(to, from, len),
            ..16 => copy_few(to, from, len),
            _ => copy_rest(to, from, len),
        }
    }
}

/// Copies `16 * COUNT` bytes at either end, which may overlap.
#[inline(always)]
unsafe fn copy_ends<const COUNT: usize>(to: *mut u8, from: *const u8, len: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        asm!(
            ".set libkv_at, 0",
            ".rept {count}",
            "movups {bytes}, [{from} + {len} - 16 * {count} + libkv_at]",
            "movups [{to} + {len} - 16 * {count} + libkv_at], {bytes}",
            ".set libkv_at, libkv_at + 16",
            ".endr",
            ".set libkv_at, 0",
            ".rept {count}",
            "movups {bytes}, [{from} + libkv_at]",
            "movups [{to} + libkv_at], {bytes}",
            ".set libkv_at, libkv_at + 16",
            ".endr",
            to = in(reg) to, from = in(reg) from, len = in(reg) len, count = const COUNT,
            bytes = out(xmm_reg) _,
            options(nostack, preserves_flags),
        );
    }
}

/// For fewer than sixteen bytes, such as a number has.
#[inline(always)]
unsafe fn copy_few(to: *mut u8, from: *const u8, len: usize) {
    macro_rules! copy_ends {
        ($bytes:literal, $register:literal) => {
            asm!(
                concat!("mov ", $register, ", [{from} + {len} - ", $bytes, "]"),
                concat!("mov [{to} + {len} - ", $bytes, "], ", $register),
                concat!("mov ", $register, ", [{from}]"),
                concat!("mov [{to}], ", $register),
                to = in(reg) to, from = in(reg) from, len = in(reg) len, part = out(reg) _,
                options(nostack, preserves_flags),
            )
        };
    }
    // SAFETY: the caller's promise.
    unsafe {
        match len {
            8.. => copy_ends!(8, "{part:r}"),
            4.. => copy_ends!(4, "{part:e}"),
            2.. => copy_ends!(2, "{part:x}"),
            1 => copy_ends!(1, "{part:l}"),
            0 => {}
        }
    }
}

/// It counts as rare so that only this way pays for saving registers.
#[cold]
#[inline(never)]
unsafe extern "C" fn copy_rest(to: *mut u8, from: *const u8, len: usize) {
    // SAFETY: the caller's promise.
    unsafe { c_library::racy_copy(to, from, len) }
}

/// As `copy_from_slice`, for bytes that are likely to be a key.
#[inline(always)]
pub fn copy_key(to: &mut [u8], from: &[u8]) {
    assert_eq!(to.len(), from.len());
    // SAFETY: both are slices of that length, and one is exclusive.
    unsafe { racy_copy_key(to.as_mut_ptr(), from.as_ptr(), from.len()) }
}

/// As `copy_from_slice`.
#[inline(always)]
pub fn copy(to: &mut [u8], from: &[u8]) {
    assert_eq!(to.len(), from.len());
    // SAFETY: both are slices of that length, and one is exclusive.
    unsafe { racy_copy(to.as_mut_ptr(), from.as_ptr(), from.len()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_in_any_byte_of_any_length_is_seen() {
        let source: Vec<u8> = (1..=255).collect();
        for len in 0..=250 {
            let mut found = [0; 256];
            for copy in [copy, copy_key] {
                found.fill(0);
                copy(&mut found[..len], &source[..len]);
                assert!(found[..len] == source[..len] && found[len..].iter().all(|&it| it == 0));
            }
            for changed in 0..len + 1 {
                found[changed] ^= 0x80;
                // SAFETY: the array is longer than any of the keys.
                assert_eq!(unsafe { equals(found.as_ptr(), &source[..len]) }, changed == len);
                found[changed] ^= 0x80;
            }
        }
    }
}
