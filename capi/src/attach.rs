use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::ptr::null_mut;
use std::time::Duration;

use libkv_client::internal::{parse_size, why_ungated};
use libkv_client::{Client, Gate, Options, Protection};

use crate::arguments::{array, client, kv_cache, output, text};
use crate::result::{Failure, KV_INVALID_ARGUMENTS, guard, guard_without_cancel, kv_return_t};

/// No protection key is to be had, so a stray write can damage the cache.
pub const KV_UNGATED: c_int = 0;
/// A protection key shuts the heap, except to a thread that is inside a call.
pub const KV_GATED: c_int = 1;
/// The heap is mapped read-only, and writes go through the bookkeeper.
pub const KV_GUARDED: c_int = 2;
/// A protection key lets any thread read the heap, but only one that is inside a call write to it.
pub const KV_GATED_WRITES: c_int = 3;

/// Attaches to the cache in $KV_DIR, or else in the default folder. On failure *cache is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_attach(cache: *mut *mut kv_cache) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe { kv_attach_with(cache, std::ptr::null(), 0) }
}

/// As kv_attach, with any of these settings:
///
/// - dir=PATH: the cache's folder.
/// - create=64m: do without a bookkeeper while none runs, and make a heap of this size if the folder
///   has none. By default it is $KV_CREATE.
/// - pool=NAME: which of its pools to use. By default it is $KV_POOL, or else "default".
/// - rebuild_timeout_ms=10000: how long callers of kv_get_or_compute wait for each other.
/// - lock_timeout_ms=1000: how long a write waits for a stopped client that has libkv 0.1 inside.
/// - bookkeeper_timeout_ms=5000: how long to wait for the bookkeeper's answer.
/// - verify_reads=1: verify each value's checksum.
/// - guarded=1: map the heap read-only even if direct writes are allowed.
/// - gate=writes: let the protection key stop stray writes only, which makes reads faster.
/// - gate=off: use no protection key. By default the gate is $KV_GATE, or else "on".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_attach_with(
    cache: *mut *mut kv_cache,
    settings: *const *const c_char,
    count: usize,
) -> kv_return_t {
    // SAFETY: the caller's promise.
    unsafe { hand_out(cache, || Ok(options_from(settings, count)?.attach()?)) }
}

/// Makes a new, empty cache that needs no bookkeeper, for tests. Only forked children share it. It
/// has no name, and is gone with its last user, however that ends. It has this many bytes, at least
/// 8 MiB, or 64 MiB for zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_attach_temporary(
    cache: *mut *mut kv_cache,
    bytes: usize,
) -> kv_return_t {
    let make = || match bytes {
        0 => Client::temporary(),
        _ => Options::new().temporary(bytes as u64),
    };
    // SAFETY: the caller's promise.
    unsafe { hand_out(cache, || Ok(make()?)) }
}

unsafe fn hand_out(
    cache: *mut *mut kv_cache,
    attach: impl FnOnce() -> Result<Client, Failure>,
) -> kv_return_t {
    guard(|| {
        // SAFETY: the caller's promise.
        let cache = unsafe { output(cache, null_mut(), "cache") }?;
        *cache = Box::into_raw(Box::new(kv_cache(attach()?)));
        Ok(())
    })
}

unsafe fn options_from(settings: *const *const c_char, count: usize) -> Result<Options, Failure> {
    let mut options = Options::new();
    // SAFETY: the caller's promise.
    for &setting in unsafe { array(settings, count, "settings") }? {
        // SAFETY: as above.
        let setting = unsafe { text(setting, "a setting") }?;
        options = match setting.strip_prefix(b"create=") {
            Some(size) => parse_size(size)
                .map(|bytes| options.create(bytes))
                .map_err(|it| format!("create={it}")),
            None => apply(options, setting).ok_or_else(|| {
                format!("\"{}\" is not a setting that kv.h lists", setting.escape_ascii())
            }),
        }
        .map_err(|message| Failure::new(KV_INVALID_ARGUMENTS, message))?;
    }
    Ok(options)
}

fn apply(options: Options, setting: &[u8]) -> Option<Options> {
    let (name, value) = setting.split_at(setting.iter().position(|&byte| byte == b'=')? + 1);
    let number = || str::from_utf8(value).ok()?.parse::<u64>().ok();
    let flag = || number().filter(|&number| number <= 1).map(|number| number == 1);
    Some(match name {
        b"dir=" if !value.is_empty() => options.dir(OsStr::from_bytes(value)),
        b"pool=" => options.pool(str::from_utf8(value).ok()?),
        b"rebuild_timeout_ms=" => options.rebuild_timeout(Duration::from_millis(number()?)),
        b"lock_timeout_ms=" => options.lock_timeout(Duration::from_millis(number()?)),
        b"bookkeeper_timeout_ms=" => options.bookkeeper_timeout(Duration::from_millis(number()?)),
        b"verify_reads=" => options.verify_reads(flag()?),
        b"guarded=" => options.guarded(flag()?),
        b"gate=" => options.gate(Gate::named(value).ok()?),
        _ => return None,
    })
}

/// Frees the handle, which no other thread may be using. In a forked child this leaves the parent
/// attached. Null is ignored. Ending the process without it does no harm.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_detach(cache: *mut kv_cache) {
    if !cache.is_null() {
        guard_without_cancel(|| {
            // SAFETY: it came from `kv_attach_with`.
            drop(unsafe { Box::from_raw(cache) });
            Ok(())
        });
    }
}

/// Sets *mode to KV_UNGATED, KV_GATED, KV_GATED_WRITES or KV_GUARDED.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_protection(cache: *const kv_cache, mode: *mut c_int) -> kv_return_t {
    // SAFETY: the caller's promise.
    guard(|| unsafe {
        *output(mode, KV_UNGATED, "mode")? = match client(cache)?.protection() {
            Protection::Gated => KV_GATED,
            Protection::GatedWrites => KV_GATED_WRITES,
            Protection::Guarded => KV_GUARDED,
            _ => KV_UNGATED,
        };
        Ok(())
    })
}

/// Why the mode is KV_UNGATED, or null if it is not. The text is static.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn kv_why_ungated(cache: *const kv_cache) -> *const c_char {
    // SAFETY: the caller's promise.
    let reason = unsafe { cache.as_ref() }.and_then(|cache| why_ungated(&cache.0));
    reason.map_or(std::ptr::null(), CStr::as_ptr)
}

/// The library's version, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn kv_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
