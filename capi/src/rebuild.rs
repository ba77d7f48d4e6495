use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;
use std::time::Duration;

use libc::time_t;
use libkv_client::Expiry;

use crate::arguments::{array, client, kv_cache, null, output, target};
use crate::result::{
    Failure, KV_COMPUTE_FAILED, KV_MEMORY_ALLOCATION_FAILURE, guard, guard_without_cancel,
    kv_return_t, vector_for,
};

/// Sets *value to a block from malloc, which libkv frees, and *length to its length. Returns 0, or
/// anything else if it fails.
pub type kv_compute_fn = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        key: *const c_char,
        key_length: usize,
        value: *mut *mut c_char,
        length: *mut usize,
    ) -> c_int,
>;

/// Gets the key's value, with a zero after its last byte. You must free() it.
///
/// On a miss, one caller across all processes calls `compute` and stores the result, while the others
/// wait. If that caller fails (KV_COMPUTE_FAILED), dies or cannot store its value, the next one
/// computes. If that one stores nothing either, the rest compute at the same time.
///
/// `compute` may use the cache for other keys. Its value is returned even if it cannot be stored. It
/// is not stored if the key was set, deleted or flushed meanwhile. The time that it takes is reported
/// as by kv_report_rebuild.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_get_or_compute(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
    expiration: time_t,
    compute: kv_compute_fn,
    context: *mut c_void,
    value: *mut *mut c_char,
    length: *mut usize,
) -> kv_return_t {
    // SAFETY: the caller's promise. The copy has room for the value and a zero.
    guard_without_cancel(|| unsafe {
        let (value, length) = (output(value, null_mut(), "value")?, output(length, 0, "length")?);
        let ((client, name), compute) =
            (target(cache, key, key_length)?, compute.ok_or_else(|| null("compute"))?);
        let bytes = client.get_or_compute(name, Expiry::from_memcached(expiration), || {
            let (mut block, mut len) = (null_mut(), 0);
            if compute(context, key, key_length, &mut block, &mut len) != 0 {
                return Err(Failure::plain(KV_COMPUTE_FAILED));
            }
            let bytes = array(block.cast::<u8>(), len, "the computed value").and_then(|computed| {
                let mut copy = vector_for(len)?;
                copy.extend_from_slice(computed);
                Ok(copy)
            });
            libc::free(block.cast());
            bytes
        })?;
        let copy = libc::calloc(bytes.len() + 1, 1).cast::<u8>();
        if copy.is_null() {
            return Err(Failure::plain(KV_MEMORY_ALLOCATION_FAILURE));
        }
        copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        (*value, *length) = (copy.cast(), bytes.len());
        Ok(())
    })
}

/// Says how long one missed value took to rebuild. Pools that share memory get it according to the
/// time that it saves them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_report_rebuild(
    cache: *const kv_cache,
    nanoseconds: u64,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard(|| Ok(unsafe { client(cache) }?.report_rebuild(Duration::from_nanos(nanoseconds))?))
}

/// Says what a hit would have been worth in place of one miss, where that is not a matter of time.
/// One unit weighs as much as a second of rebuilding.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_report_utility(cache: *const kv_cache, worth: f64) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard(|| Ok(unsafe { client(cache) }?.report_utility(worth)?))
}
