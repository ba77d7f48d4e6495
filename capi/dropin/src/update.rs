//! `delete`, `touch`, `exist` and the counters.

use libc::time_t;
use libkv_client::{Client, Result};

use crate::abi::{BUFFERED, Bytes, Code, Memcached, NOTFOUND, SUCCESS, Text, flag, tell};
use crate::call::{eligible, report, take};
use crate::handle::{Handle, field};
use crate::symbols::real;

/// In place of an expiration, this says that a missing counter is not to be created.
const NO_INITIAL: u32 = u32::MAX;

fn code_of(handle: Handle, found: Result<bool>) -> Code {
    found.map_or_else(|error| report(handle, error), |found| if found { SUCCESS } else { NOTFOUND })
}

unsafe fn delete(handle: Handle, group: Bytes, key: Bytes, expiration: time_t) -> Option<Code> {
    let (on_delete, hears) =
        (field!(handle, on_delete), handle.has(flag::REPLY) && !handle.has(flag::BUFFER));
    if expiration != 0 || (on_delete.is_some() && !hears) {
        return None;
    }
    let work = |client: &Client, key: &[u8]| match client.delete(key) {
        result if hears => code_of(handle, result),
        _ if handle.has(flag::BUFFER) => BUFFERED,
        _ => SUCCESS,
    };
    // SAFETY: the caller's promise.
    unsafe {
        let code = take(handle, group, key, work)?;
        // The library runs this callback only in the text protocol.
        if let Some(on_delete) = on_delete.filter(|_| code == SUCCESS && !handle.is_binary()) {
            on_delete(handle.raw(), key.0, key.1);
        }
        Some(code)
    }
}

unsafe fn touch(handle: Handle, group: Bytes, key: Bytes, expiration: time_t) -> Option<Code> {
    // SAFETY: the caller's promise.
    unsafe {
        take(handle, group, key, |client, key| {
            code_of(handle, client.touch(key, handle.expiry(expiration)))
        })
    }
}

unsafe fn exist(handle: Handle, group: Bytes, key: Bytes) -> Option<Code> {
    // SAFETY: the caller's promise.
    unsafe { take(handle, group, key, |client, key| code_of(handle, client.contains(key))) }
}

unsafe fn count(
    handle: Handle,
    group: Bytes,
    key: Bytes,
    value: *mut u64,
    step: impl FnOnce(&Client, &[u8]) -> Result<Option<u64>>,
) -> Option<Code> {
    if handle.is_encrypted() {
        return None;
    }
    let mut number = None;
    let work = |client: &Client, key: &[u8]| match step(client, key) {
        _ if !handle.has(flag::REPLY) => SUCCESS,
        result => code_of(
            handle,
            result.map(|counted| counted.inspect(|&it| number = Some(it)).is_some()),
        ),
    };
    // SAFETY: the caller's promise.
    unsafe { take(handle, group, key, work).inspect(|_| tell(value, number.unwrap_or(u64::MAX))) }
}

/// Declares a call and its `_by_key` form. `$direct` sees the arguments, and may decline.
macro_rules! exports {
    ($($name:ident $by_key:ident ($($argument:ident: $type:ty $(as $wide:ty)?),*)
        |$handle:ident, $group:ident, $key:ident| $direct:expr;)*) => {$(
        #[unsafe(no_mangle)]
        pub unsafe extern "C-unwind" fn $name(raw: *mut Memcached, key: Text, key_len: usize, $($argument: $type),*) -> Code {
            // SAFETY: the caller's promise.
            unsafe { $by_key(raw, key, key_len, key, key_len, $($argument $(as $wide)?),*) }
        }

        #[unsafe(no_mangle)]
        pub unsafe extern "C-unwind" fn $by_key(
            raw: *mut Memcached, group: Text, group_len: usize, key: Text, key_len: usize,
            $($argument: exports!(@last $type $(, $wide)?)),*
        ) -> Code {
            let ($group, $key) = (Bytes(group, group_len), Bytes(key, key_len));
            // SAFETY: the caller's promise.
            unsafe {
                let direct = eligible(raw).and_then(|$handle| $direct);
                direct.unwrap_or_else(|| real::$by_key(raw, group, group_len, key, key_len, $($argument),*))
            }
        }
    )*};
    (@last $type:ty) => { $type };
    (@last $type:ty, $wide:ty) => { $wide };
}

exports! {
    memcached_delete memcached_delete_by_key (expiration: time_t)
        |handle, group, key| delete(handle, group, key, expiration);
    memcached_touch memcached_touch_by_key (expiration: time_t)
        |handle, group, key| touch(handle, group, key, expiration);
    memcached_exist memcached_exist_by_key ()
        |handle, group, key| exist(handle, group, key);
    memcached_increment memcached_increment_by_key (delta: u32 as u64, value: *mut u64)
        |handle, group, key| count(handle, group, key, value, |client, key| client.incr(key, delta));
    memcached_decrement memcached_decrement_by_key (delta: u32 as u64, value: *mut u64)
        |handle, group, key| count(handle, group, key, value, |client, key| client.decr(key, delta));
    memcached_increment_with_initial memcached_increment_with_initial_by_key
        (delta: u64, initial: u64, expiration: time_t, value: *mut u64)
        |handle, group, key| count(Some(handle).filter(|it| it.is_binary())?, group, key, value, |client, key| {
            match expiration as u32 {
                NO_INITIAL => client.incr(key, delta),
                _ => client.incr_or(key, delta, initial, handle.expiry(expiration)).map(Some),
            }
        });
    memcached_decrement_with_initial memcached_decrement_with_initial_by_key
        (delta: u64, initial: u64, expiration: time_t, value: *mut u64)
        |handle, group, key| count(Some(handle).filter(|it| it.is_binary())?, group, key, value, |client, key| {
            match expiration as u32 {
                NO_INITIAL => client.decr(key, delta),
                _ => client.decr_or(key, delta, initial, handle.expiry(expiration)).map(Some),
            }
        });
}
