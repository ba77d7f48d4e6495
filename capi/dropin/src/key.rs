//! Which keys a direct call can take.

use std::arch::x86_64::{
    _mm_add_epi8, _mm_and_si128, _mm_cmpgt_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set_epi32,
    _mm_set_epi64x, _mm_set1_epi8,
};
use std::mem::MaybeUninit;

use libkv_client::MAX_KEY_BYTES;

use crate::abi::{Bytes, flag};
use crate::handle::Handle;

/// Room for a key with its prefix.
pub type Room = MaybeUninit<[u8; MAX_KEY_BYTES]>;

/// The key, unless the library or the text protocol would trip over it.
#[inline]
pub unsafe fn ordinary<'a>(handle: Handle, key: Bytes, prefix: &[u8]) -> Option<&'a [u8]> {
    if prefix.len().saturating_add(key.1) > MAX_KEY_BYTES {
        return None;
    }
    // SAFETY: the caller's promise.
    unsafe {
        surely_ordinary(handle, key).or_else(|| key.get().filter(|key| suits_text(handle, key)))
    }
}

/// As [`ordinary`] with no prefix, but in the text protocol it takes only keys in ASCII.
#[inline(always)]
pub unsafe fn surely_ordinary<'a>(handle: Handle, key: Bytes) -> Option<&'a [u8]> {
    if !(1..=MAX_KEY_BYTES).contains(&key.1) {
        return None;
    }
    // SAFETY: the caller's promise.
    let bytes = unsafe { key.get() }?;
    // The client refuses a protected key without reading it.
    let is_fine = handle.is_binary()
        || libkv_client::internal::is_protected(key.0.addr(), key.1)
        || is_printable(bytes);
    is_fine.then_some(bytes)
}

#[cold]
fn suits_text(handle: Handle, key: &[u8]) -> bool {
    let highest = if handle.has(flag::VERIFY_KEY) { b'~' } else { u8::MAX };
    !key.is_empty() && key.iter().all(|byte| (b'!'..=highest).contains(byte))
}

/// Whether all bytes are from `!` to `~`. It looks at up to 16 at once, in pieces that overlap, so
/// that none reaches past the key.
#[inline(always)]
fn is_printable(key: &[u8]) -> bool {
    let (start, len) = (key.as_ptr(), key.len());
    // SAFETY: every x86-64 has SSE2, and each piece lies within the key.
    unsafe {
        // With one added, the byte after `~` and all above it are negative, or zero.
        let test =
            |piece| _mm_cmpgt_epi8(_mm_add_epi8(piece, _mm_set1_epi8(1)), _mm_set1_epi8(0x21));
        let passed = if len >= 16 {
            let test_at = |at| test(_mm_loadu_si128(start.add(at).cast()));
            let (mut passed, mut at) = (test_at(0), len - 16);
            while at > 16 {
                passed = _mm_and_si128(passed, test_at(at));
                at -= 16;
                // Keys are too short to gain from an unrolled loop.
                std::hint::black_box(());
            }
            _mm_and_si128(passed, test_at(at))
        } else if len >= 8 {
            let piece = |at| start.add(at).cast::<i64>().read_unaligned();
            test(_mm_set_epi64x(piece(0), piece(len - 8)))
        } else if len >= 4 {
            let piece = |at| start.add(at).cast::<i32>().read_unaligned();
            test(_mm_set_epi32(piece(0), piece(len - 4), piece(0), piece(len - 4)))
        } else {
            return key.iter().all(u8::is_ascii_graphic);
        };
        _mm_movemask_epi8(passed) == 0xffff
    }
}

/// `key` must be [`ordinary`] with this prefix.
pub fn join<'a>(prefix: &[u8], key: &'a [u8], room: &'a mut Room) -> &'a [u8] {
    if prefix.is_empty() {
        return key;
    }
    let joined = &mut room.write([0; MAX_KEY_BYTES])[..prefix.len() + key.len()];
    joined[..prefix.len()].copy_from_slice(prefix);
    joined[prefix.len()..].copy_from_slice(key);
    joined
}
