//! Items that a multi-get has read directly, until the program fetches them.
//!
//! A handle has no room for state of ours. So they are kept in its own result, which the system's
//! library forgets at the next call and frees with the handle: just as they should be. The result's
//! expiration, which the library sets to zero, says what it holds.

use libkv_client::Meta;

use crate::abi::flag;
use crate::handle::{Handle, field};
use crate::result::{Found, Place};

/// The value is a row of entries, and the cas is our place in it.
const ROW: i64 = i64::from_le_bytes(*b"kv queue");
/// The result is itself the only item. The value's length is added, since the library can empty the
/// value and leave the rest.
const SINGLE: i64 = 1 << 62;

const HEADER_BYTES: usize = 32;
/// A handle keeps a block of up to this size for its next read.
const KEPT_BYTES: usize = 64 << 10;

pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub flags: u32,
    pub cas: u64,
}

#[inline]
fn cas_for(handle: Handle, cas: u64) -> u64 {
    if handle.has_any(flag::BINARY | flag::SUPPORT_CAS) { cas } else { 0 }
}

/// Starts a row with no entries.
#[inline]
pub fn begin(handle: Handle) {
    let own = handle.own_result();
    own.reset();
    // SAFETY: a place is live.
    unsafe { (*own.raw()).expiration = ROW };
}

/// Adds to the row. `None` if memory has run out.
#[inline]
pub fn push(handle: Handle, key: &[u8], value: &[u8], meta: Meta) -> Option<()> {
    let header =
        [key.len() as u64, value.len() as u64, meta.flags.into(), cas_for(handle, meta.cas)];
    let at = handle.own_result().extend_value(HEADER_BYTES + key.len() + value.len())?;
    // SAFETY: there is room for all three.
    unsafe {
        at.cast::<[u64; 4]>().write_unaligned(header);
        at.add(HEADER_BYTES).copy_from_nonoverlapping(key.as_ptr(), key.len());
        at.add(HEADER_BYTES + key.len()).copy_from_nonoverlapping(value.as_ptr(), value.len());
    }
    Some(())
}

/// Makes the value that has been read into the handle's own result the only item.
#[inline]
pub fn hold_single(handle: Handle, key: &[u8], found: Found) {
    let own = handle.own_result();
    own.describe(key, found.flags, cas_for(handle, found.cas));
    // SAFETY: a place is live.
    unsafe { (*own.raw()).expiration = SINGLE + own.value().len() as i64 };
}

#[inline]
pub fn holds_single(handle: Handle) -> bool {
    field!(handle, result.expiration) == SINGLE + handle.own_result().value().len() as i64
}

/// Whether the last multi-get was direct, and all its items are fetched.
#[inline]
pub fn is_drained(handle: Handle) -> bool {
    field!(handle, result.expiration) == ROW
        && field!(handle, result.cas) == handle.own_result().value().len() as u64
}

/// Gives the only item to another result of this handle. The two swap blocks, so no value is copied.
#[inline(always)]
pub fn move_single(handle: Handle, to: Place) {
    let own = handle.own_result().raw();
    // SAFETY: both are live, and the key's length is from `describe`.
    unsafe {
        let key = std::slice::from_raw_parts((&raw const (*own).key).cast(), (*own).key_len);
        to.describe(key, (*own).flags, (*own).cas);
        std::ptr::swap(&raw mut (*own).value, &raw mut (*to.raw()).value);
    }
    begin(handle);
}

/// The entry lasts until the handle's next use.
#[inline(always)]
pub fn pop<'a>(handle: Handle) -> Option<Entry<'a>> {
    let is_single = holds_single(handle);
    // SAFETY: a place is live.
    let result = unsafe { &mut *handle.own_result().raw() };
    if !is_single && result.expiration != ROW {
        return None;
    }
    // SAFETY: with either mark, the value is what we put there.
    let all = unsafe { result.value.bytes() };
    if is_single {
        let (flags, cas) = (result.flags, result.cas);
        (result.expiration, result.cas) = (ROW, all.len() as u64);
        return Some(Entry { key: result.key.get(..result.key_len)?, value: all, flags, cas });
    }
    let rest = all.get(result.cas as usize..).unwrap_or_default();
    let Some((header, rest)) = rest.split_first_chunk::<HEADER_BYTES>() else {
        discard(handle);
        return None;
    };
    let [key_len, value_len, flags, cas] =
        std::array::from_fn(|index| u64::from_ne_bytes(header.as_chunks().0[index]));
    let (key, rest) = rest.split_at_checked(key_len as usize)?;
    result.cas += header.len() as u64 + key_len + value_len;
    Some(Entry { key, value: rest.get(..value_len as usize)?, flags: flags as u32, cas })
}

/// Drops whatever has not been fetched, before a read into the same result.
#[inline]
pub fn forget(handle: Handle) {
    // SAFETY: a place is live.
    unsafe { (*handle.own_result().raw()).expiration = 0 };
}

/// Drops whatever has not been fetched, and a block that is too large to keep.
#[inline]
pub fn discard(handle: Handle) {
    let own = handle.own_result();
    own.reset();
    if own.value().capacity > KEPT_BYTES {
        own.free_block();
    }
}

/// Gives the kept block back, unless items wait in it.
pub fn release_if_unused(handle: Handle) {
    if is_drained(handle) || field!(handle, result.expiration) == 0 {
        handle.own_result().reset();
        handle.own_result().free_block();
    }
}
