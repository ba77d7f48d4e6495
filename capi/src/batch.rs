use std::ffi::{c_char, c_void};

use libc::time_t;
use libkv_client::internal::Each;
use libkv_client::{Expiry, Write};

use crate::arguments::{array, bytes, client, kv_cache, outputs};
use crate::result::{Failure, KV_NOTFOUND, KV_SUCCESS, guard, kv_return_t, vector_for};

struct Batch {
    keys: *const *const c_char,
    key_lengths: *const usize,
    /// With their lengths.
    values: Option<(*const *const c_void, *const usize)>,
    count: usize,
}

impl Batch {
    unsafe fn pairs<'a>(&self) -> Result<Vec<[&'a [u8]; 2]>, Failure> {
        let count = self.count;
        // SAFETY: the caller's promise.
        unsafe {
            let starts = array(self.keys, count, "keys")?;
            let lengths = array(self.key_lengths, count, "key_lengths")?;
            let mut pairs = vector_for(count)?;
            for (&start, &len) in starts.iter().zip(lengths) {
                pairs.push([bytes(start.cast(), len, "a key")?, &[]]);
            }
            if let Some((starts, lengths)) = self.values {
                let (starts, lengths) =
                    (array(starts, count, "values")?, array(lengths, count, "value_lengths")?);
                for (pair, (&start, &len)) in pairs.iter_mut().zip(starts.iter().zip(lengths)) {
                    pair[1] = bytes(start, len, "a value")?;
                }
            }
            Ok(pairs)
        }
    }

    unsafe fn run(
        &self,
        cache: *const kv_cache,
        each: Each,
        results: *mut kv_return_t,
    ) -> kv_return_t {
        // SAFETY: the caller's promise.
        guard(|| unsafe {
            let wanted = if results.is_null() { 0 } else { self.count };
            let (results, mut outcomes) = (outputs(results, wanted, "results")?, Vec::new());
            let code =
                guard(|| Ok(client(cache)?.write_batch(each, &self.pairs()?, &mut outcomes)?));
            for (index, result) in results.iter_mut().enumerate() {
                result.write(match outcomes.get(index) {
                    Some(Ok(_)) => KV_SUCCESS,
                    Some(Err(_)) => KV_NOTFOUND,
                    None => code,
                });
            }
            Failure::check(code)
        })
    }
}

/// As kv_set for each key and value, in their order, but faster. Each takes effect at its own moment.
/// If any key is empty or too long, nothing is changed. Any other failure ends the call at the key that
/// met it. Unless `results` is NULL, it gets a code for each key: KV_SUCCESS for those that were stored,
/// and the call's own result for the rest. After KV_NOT_DURABLE, the stored ones may not be on disk.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_mset(
    cache: *const kv_cache,
    keys: *const *const c_char,
    key_lengths: *const usize,
    values: *const *const c_void,
    value_lengths: *const usize,
    count: usize,
    expiration: time_t,
    flags: u32,
    results: *mut kv_return_t,
) -> kv_return_t {
    let how = Write::set().expiry(Expiry::from_memcached(expiration)).flags(flags);
    let batch = Batch { keys, key_lengths, values: Some((values, value_lengths)), count };
    // SAFETY: the caller's promise.
    unsafe { batch.run(cache, Each::Store(how), results) }
}

/// As kv_delete for each key, in the manner of kv_mset. A key that has no item is no failure, and has
/// KV_NOTFOUND in `results`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_mdelete(
    cache: *const kv_cache,
    keys: *const *const c_char,
    key_lengths: *const usize,
    count: usize,
    results: *mut kv_return_t,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe { Batch { keys, key_lengths, values: None, count }.run(cache, Each::Delete, results) }
}

/// As kv_touch for each key, in the manner of kv_mdelete.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_mtouch(
    cache: *const kv_cache,
    keys: *const *const c_char,
    key_lengths: *const usize,
    count: usize,
    expiration: time_t,
    results: *mut kv_return_t,
) -> kv_return_t {
    let each = Each::Touch(Expiry::from_memcached(expiration));
    // SAFETY: the caller's promise.
    unsafe { Batch { keys, key_lengths, values: None, count }.run(cache, each, results) }
}
