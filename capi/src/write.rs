use std::ffi::{c_char, c_void};

use libc::time_t;
use libkv_client::internal::{Direction, Panicked};
use libkv_client::{Client, Error, Expiry, Stored, Write};

use crate::arguments::{
    bytes, client, kv_cache, output, target, usual_bytes, usual_output, usual_target,
};
use crate::result::{
    Failure, KV_DATA_EXISTS, KV_NOTFOUND, KV_NOTSTORED, KV_SUCCESS, guard, if_found, kv_return_t,
    require_found,
};

type Key = (*const kv_cache, *const c_char, usize);

#[inline(always)]
unsafe fn on_key(
    key: Key,
    work: impl FnOnce(&Client, &[u8]) -> Result<(), Failure>,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard(|| unsafe { target(key.0, key.1, key.2) }.and_then(|(client, key)| work(client, key)))
}

#[inline(never)]
unsafe fn store(key: Key, value: *const c_void, value_length: usize, how: Write) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe {
        on_key(key, |client, key| {
            require_stored(client.store(key, bytes(value, value_length, "value")?, how)?)
        })
    }
}

#[inline(always)]
fn require_stored(stored: Stored) -> Result<(), Failure> {
    match stored {
        Stored::Yes(_) => Ok(()),
        Stored::Changed => Err(Failure::plain(KV_DATA_EXISTS)),
        Stored::NotFound => Err(Failure::plain(KV_NOTFOUND)),
        _ => Err(Failure::plain(KV_NOTSTORED)),
    }
}

#[cold]
fn after_panic(panicked: Panicked) -> kv_return_t {
    Failure::from(Error::from(panicked)).code()
}

#[inline(always)]
fn with(how: Write, expiration: time_t, flags: u32) -> Write {
    how.expiry(Expiry::from_memcached(expiration)).flags(flags)
}

#[inline(never)]
unsafe fn count(
    key: Key,
    value: *mut u64,
    work: impl FnOnce(&Client, &[u8]) -> libkv_client::Result<Option<u64>>,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe {
        on_key(key, |client, key| {
            let value = output(value, 0, "value")?;
            *value = if_found(work(client, key)?)?;
            Ok(())
        })
    }
}

#[inline(never)]
unsafe fn count_existing(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    delta: u64,
    value: *mut u64,
    direction: Direction,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe {
        if let Some((client, key)) = usual_target(cache, key, key_length)
            && let Some(value) = usual_output(value)
        {
            match client.count_at_once(key, direction, delta) {
                Ok(Some(number)) => {
                    value.write(number);
                    return KV_SUCCESS;
                }
                Ok(None) => {}
                Err(panicked) => return after_panic(panicked),
            }
        }
        count((cache, key, key_length), value, move |client, key| {
            client.count_in_any_case(key, direction, delta, None)
        })
    }
}

/// Stores a value. If it is too large, the result is KV_E2BIG and the old value is gone too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_set(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    value: *const c_void,
    value_length: usize,
    expiration: time_t,
    flags: u32,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe {
        if let Some((client, key)) = usual_target(cache, key, key_length)
            && let Some(value) = usual_bytes(value, value_length)
        {
            let how = with(Write::set(), expiration, flags);
            match client.store_at_once(key, value.as_ref(), &how, drop) {
                Ok(Some(())) => return KV_SUCCESS,
                Ok(None) => {}
                Err(panicked) => return after_panic(panicked),
            }
        }
        set_in_any_case(cache, key, key_length, value, value_length, expiration, flags)
    }
}

/// It has C's convention so that it can be jumped to.
#[cold]
#[inline(never)]
unsafe extern "C" fn set_in_any_case(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    value: *const c_void,
    value_length: usize,
    expiration: time_t,
    flags: u32,
) -> kv_return_t {
    let how = with(Write::set(), expiration, flags);
    // SAFETY: the caller's promise.
    unsafe {
        on_key((cache, key, key_length), |client, key| {
            let value = bytes(value, value_length, "value")?;
            require_stored(client.store_in_any_case(key, value, &how)?)
        })
    }
}

/// KV_NOTSTORED if there is an item already.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_add(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    value: *const c_void,
    value_length: usize,
    expiration: time_t,
    flags: u32,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe {
        store((cache, key, key_length), value, value_length, with(Write::add(), expiration, flags))
    }
}

/// KV_NOTSTORED if there is no item.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_replace(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    value: *const c_void,
    value_length: usize,
    expiration: time_t,
    flags: u32,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe {
        store(
            (cache, key, key_length),
            value,
            value_length,
            with(Write::replace(), expiration, flags),
        )
    }
}

/// Adds bytes after the item's value, and keeps its flags and expiration. KV_NOTSTORED if there is none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_append(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    value: *const c_void,
    value_length: usize,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe { store((cache, key, key_length), value, value_length, Write::append()) }
}

/// As kv_append, but before the value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_prepend(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    value: *const c_void,
    value_length: usize,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe { store((cache, key, key_length), value, value_length, Write::prepend()) }
}

/// Stores a value if the item still has this token. Otherwise KV_DATA_EXISTS, or KV_NOTFOUND.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_cas(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    value: *const c_void,
    value_length: usize,
    expiration: time_t,
    flags: u32,
    cas: u64,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe {
        store(
            (cache, key, key_length),
            value,
            value_length,
            with(Write::set().cas(cas), expiration, flags),
        )
    }
}

/// Adds to a value that is a decimal number, wrapping past 2^64 - 1, and sets *value to the result.
/// KV_NOTFOUND if there is no item, and KV_CLIENT_ERROR if it is no number.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_increment(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    delta: u64,
    value: *mut u64,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe { count_existing(cache, key, key_length, delta, value, Direction::Up) }
}

/// As kv_increment, but subtracts, and stops at 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_decrement(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    delta: u64,
    value: *mut u64,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe { count_existing(cache, key, key_length, delta, value, Direction::Down) }
}

/// As kv_increment, but stores `initial` with this expiration if there is no item.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_increment_with_initial(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    delta: u64,
    initial: u64,
    expiration: time_t,
    value: *mut u64,
) -> kv_return_t {
    let expiry = Expiry::from_memcached(expiration);
    // SAFETY: the caller's promise.
    unsafe {
        count((cache, key, key_length), value, |client, key| {
            client.incr_or(key, delta, initial, expiry).map(Some)
        })
    }
}

/// As kv_decrement, but stores `initial` with this expiration if there is no item.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_decrement_with_initial(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    delta: u64,
    initial: u64,
    expiration: time_t,
    value: *mut u64,
) -> kv_return_t {
    let expiry = Expiry::from_memcached(expiration);
    // SAFETY: the caller's promise.
    unsafe {
        count((cache, key, key_length), value, |client, key| {
            client.decr_or(key, delta, initial, expiry).map(Some)
        })
    }
}

/// KV_NOTFOUND if there was no item.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_delete(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe { on_key((cache, key, key_length), |client, key| require_found(client.delete(key)?)) }
}

/// Removes every item whose key starts with these bytes, and sets *deleted to their number, unless
/// `deleted` is NULL. It is a success if there are none. It scans all keys, but delays nobody. It is
/// not atomic: every key that is there throughout goes, while one that is stored meanwhile may stay.
/// KV_BAD_KEY_PROVIDED if the prefix is empty or longer than a key. After any failure *deleted is 0,
/// though some items may have gone; another call removes the rest.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_delete_prefix(
    cache: *const kv_cache,
    prefix: *const c_char,
    prefix_length: usize,
    deleted: *mut u64,
) -> kv_return_t {
    guard(|| {
        let mut unwanted = 0;
        let deleted = if deleted.is_null() { &raw mut unwanted } else { deleted };
        // SAFETY: the caller's promise.
        let (deleted, client, prefix) = unsafe {
            (
                output(deleted, 0, "deleted")?,
                client(cache)?,
                bytes(prefix.cast(), prefix_length, "prefix")?,
            )
        };
        *deleted = client.delete_prefix(prefix)?;
        Ok(())
    })
}

/// Gives the item a new expiration. KV_NOTFOUND if there is none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_touch(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    expiration: time_t,
) -> kv_return_t {
    let expiry = Expiry::from_memcached(expiration);
    // SAFETY: the caller's promise.
    unsafe {
        on_key((cache, key, key_length), |client, key| require_found(client.touch(key, expiry)?))
    }
}

/// Removes every item: now if `when` is 0, and otherwise at that expiration, with those stored until then.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_flush(cache: *const kv_cache, when: time_t) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard(|| Ok(unsafe { client(cache) }?.flush_at(Expiry::from_memcached(when))?))
}

/// Waits until all writes that ended before this call, by any client, are on the backup's disk.
/// KV_NOT_SUPPORTED if there is no backup. KV_NOT_DURABLE if the disk fails, or takes longer than
/// five seconds and lock_timeout_ms.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_sync(cache: *const kv_cache) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard(|| Ok(unsafe { client(cache) }?.sync()?))
}
