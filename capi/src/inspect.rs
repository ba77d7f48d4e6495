use std::ffi::{c_char, c_void};

use crate::arguments::{client, kv_cache, null, output, text};
use crate::read::{kv_item, kv_item_fn};
use crate::result::{guard, guard_without_cancel, if_found, kv_return_t};

/// The name lasts only until the callback returns.
pub type kv_stat_fn =
    Option<unsafe extern "C" fn(context: *mut c_void, name: *const c_char, value: u64)>;

/// One statistic of the whole cache, such as "get_hits" or "curr_items". KV_NOTFOUND for other names.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_stat(
    cache: *const kv_cache,
    name: *const c_char,
    value: *mut u64,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard(|| unsafe {
        let (value, name) =
            (output(value, 0, "value")?, String::from_utf8_lossy(text(name, "name")?));
        *value = if_found(client(cache)?.stats()?.get(&name))?;
        Ok(())
    })
}

/// Calls `each` for every statistic. Later versions may add more.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_stats(
    cache: *const kv_cache,
    each: kv_stat_fn,
    context: *mut c_void,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard_without_cancel(|| unsafe {
        let each = each.ok_or_else(|| null("each"))?;
        for (name, value) in client(cache)?.stats()?.iter() {
            each(context, format!("{name}\0").as_ptr().cast(), value);
        }
        Ok(())
    })
}

/// Calls `each` for every key, in no particular order, with item->value null. A key that is there
/// throughout comes exactly once, even if the heap is resized meanwhile. If the heap is deleted and
/// made anew, the call ends with an error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_keys(
    cache: *const kv_cache,
    each: kv_item_fn,
    context: *mut c_void,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard_without_cancel(|| unsafe {
        let each = each.ok_or_else(|| null("each"))?;
        for entry in client(cache)?.keys() {
            let (key, meta) = entry?;
            each(context, key.as_ptr().cast(), key.len(), &kv_item::new(std::ptr::null(), meta));
        }
        Ok(())
    })
}
