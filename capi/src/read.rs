use std::ffi::{c_char, c_void};

use libc::time_t;
use libkv_client::internal::get_allocating;
use libkv_client::{Error, Expiry, Meta};

use crate::arguments::{
    array, bytes, client, kv_cache, null, output, room, target, usual_bytes, usual_output,
    usual_target,
};
use crate::result::{
    Failure, KV_NOTFOUND, KV_SUCCESS, guard, guard_without_cancel, if_found, kv_return_t,
    require_found, vector_for,
};

/// An item's value and details.
#[repr(C)]
pub struct kv_item {
    pub value: *mut c_char,
    pub length: usize,
    /// For kv_cas. It changes whenever the value does.
    pub cas: u64,
    /// The Unix time at which the item is gone, or 0 for never.
    pub expires: time_t,
    pub flags: u32,
}

impl kv_item {
    const BLANK: Self =
        Self { value: std::ptr::null_mut(), length: 0, cas: 0, expires: 0, flags: 0 };

    #[inline]
    pub(crate) fn new(value: *const u8, meta: Meta) -> Self {
        let expires = if let Expiry::At(second) = meta.expiry { second.into() } else { 0 };
        Self {
            value: value.cast_mut().cast(),
            length: meta.len,
            cas: meta.cas,
            expires,
            flags: meta.flags,
        }
    }
}

/// The key and the item last only until the callback returns.
pub type kv_item_fn = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        key: *const c_char,
        key_length: usize,
        item: *const kv_item,
    ),
>;

type Read = libkv_client::Result<Option<Meta>>;

#[inline(always)]
fn read_into(
    buffer: &mut [u8],
    item: &mut kv_item,
    read: impl FnOnce(&mut [u8]) -> Read,
) -> Result<(), Failure> {
    let result = read(buffer);
    if let Err(Error::BufferTooSmall { needed }) = result {
        item.length = needed;
    }
    *item = kv_item::new(buffer.as_ptr(), if_found(result?)?);
    Ok(())
}

#[inline(always)]
fn read_copy(item: &mut kv_item, read: impl FnMut(&mut [u8]) -> Read) -> Result<(), Failure> {
    // SAFETY: these are the C library's own, and `free` gets what `malloc` gave.
    let copy = unsafe {
        libkv_client::internal::read_allocating(
            read,
            |len| libc::malloc(len),
            |block| libc::free(block),
        )
    };
    let (value, meta) = if_found(copy?)?;
    *item = kv_item::new(value, meta);
    Ok(())
}

/// Gets a copy of the item. Its value has a zero after its last byte, and you must free() it.
/// KV_NOTFOUND if there is none. After any failure, *item is all zeros.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_get(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    item: *mut kv_item,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard(|| unsafe {
        let (item, (client, key)) =
            (output(item, kv_item::BLANK, "item")?, target(cache, key, key_length)?);
        let copy = get_allocating(client, key, |len| libc::malloc(len), |block| libc::free(block));
        let (value, meta) = if_found(copy?)?;
        *item = kv_item::new(value, meta);
        Ok(())
    })
}

/// Copies the value to your buffer, adds no zero, and allocates nothing. If the value does not fit,
/// the result is KV_BUFFER_TOO_SMALL, and item->length says how much room it needs.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_get_into(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    buffer: *mut c_void,
    buffer_size: usize,
    item: *mut kv_item,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe {
        if let Some((client, key)) = usual_target(cache, key, key_length)
            && let Some(mut room) = usual_bytes(buffer, buffer_size)
            && let Some(item) = usual_output(item)
            && let Some(code) = client.get_at_once(key, room.as_mut(), |meta| {
                item.write(meta.map_or(kv_item::BLANK, |meta| kv_item::new(buffer.cast(), meta)));
                meta.map_or_else(|| Failure::plain(KV_NOTFOUND).code(), |_| KV_SUCCESS)
            })
        {
            return code;
        }
        get_into_in_any_case(cache, key, key_length, buffer, buffer_size, item)
    }
}

/// It has C's convention so that it can be jumped to.
#[cold]
#[inline(never)]
unsafe extern "C" fn get_into_in_any_case(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    buffer: *mut c_void,
    buffer_size: usize,
    item: *mut kv_item,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard(|| unsafe {
        let (item, (client, key)) =
            (output(item, kv_item::BLANK, "item")?, target(cache, key, key_length)?);
        read_into(room(buffer, buffer_size)?, item, |buffer| client.get_in_any_case(key, buffer))
    })
}

/// As kv_get, and gives the item a new expiration in the same step.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_get_and_touch(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    expiration: time_t,
    item: *mut kv_item,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard(|| unsafe {
        let (item, (client, key)) =
            (output(item, kv_item::BLANK, "item")?, target(cache, key, key_length)?);
        read_copy(item, |buffer| {
            client.get_and_touch_into(key, Expiry::from_memcached(expiration), buffer)
        })
    })
}

/// KV_SUCCESS if there is such an item, and KV_NOTFOUND if not.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_exist(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
) -> kv_return_t {
    guard(|| {
        // SAFETY: the caller's promise.
        let (client, key) = unsafe { target(cache, key, key_length) }?;
        require_found(client.contains(key)?)
    })
}

/// Calls `found` for each of the keys that has an item, in their order, with your own pointer to
/// the key. This is faster than a kv_get for each. Each item is read at its own moment.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_mget(
    cache: *const kv_cache,
    keys: *const *const c_char,
    key_lengths: *const usize,
    count: usize,
    found: kv_item_fn,
    context: *mut c_void,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard_without_cancel(|| unsafe {
        let (client, found) = (client(cache)?, found.ok_or_else(|| null("found"))?);
        let (starts, lengths) =
            (array(keys, count, "keys")?, array(key_lengths, count, "key_lengths")?);
        let mut keys = vector_for(count)?;
        for (&start, &len) in starts.iter().zip(lengths) {
            keys.push(bytes(start.cast(), len, "a key")?);
        }
        Ok(client.get_each(&keys, &mut Vec::new(), |index, value, meta| {
            found(
                context,
                keys[index].as_ptr().cast(),
                keys[index].len(),
                &kv_item::new(value.as_ptr(), meta),
            );
        })?)
    })
}
