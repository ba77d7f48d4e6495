//! Fetching what a multi-get has found. Local items come before those of other servers.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::ptr::null_mut;

use scopeguard::defer;

use crate::abi::{
    self, Code, Context, Fetched, Memcached, SOME_ERRORS, SUCCESS, Visit, flag, tell,
};
use crate::call::eligible;
use crate::get::{Copy, UNDECRYPTABLE, needs_decrypting};
use crate::handle::{Handle, field};
use crate::queue::{self, Entry};
use crate::result::Place;
use crate::symbols::real;

/// Gives `consume` the next local item as the program is to see it. `None` if there is none.
fn next<T>(
    handle: Handle,
    consume: impl FnOnce(Entry<'_>) -> Result<T, Code>,
) -> Option<Result<T, Code>> {
    let entry = queue::pop(handle)?;
    if !needs_decrypting(handle, entry.value.len()) {
        return Some(consume(entry));
    }
    Some(match handle.transform(entry.value, false) {
        Some(value) => consume(Entry { value: &value, ..entry }),
        None => Err(handle.fail(abi::FAILURE, UNDECRYPTABLE)),
    })
}

#[inline(always)]
unsafe fn fill(result: *mut Fetched, entry: &Entry<'_>) -> Result<(), Code> {
    // SAFETY: the caller's promise that the result is live.
    unsafe {
        let place = Place::new(result);
        if place.set_value(entry.value).is_none() {
            place.reset();
            return Err(place.out_of_memory());
        }
        place.describe(entry.key, entry.flags, entry.cas);
        (*result).count += 1;
    }
    Ok(())
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_fetch(
    raw: *mut Memcached,
    key: *mut c_char,
    key_len: *mut usize,
    len: *mut usize,
    flags: *mut u32,
    code: *mut Code,
) -> *mut c_char {
    // SAFETY: the caller's promise, which includes room for any key.
    unsafe {
        let direct = eligible(raw).and_then(|handle| {
            next(handle, |entry| {
                if !key.is_null() {
                    key.copy_from_nonoverlapping(entry.key.as_ptr().cast(), entry.key.len());
                    tell(key_len, entry.key.len());
                }
                (*raw).result.count += 1;
                Copy::of(handle, entry.value, entry.flags)
            })
        });
        let Some(copy) = direct else {
            return real::memcached_fetch(raw, key, key_len, len, flags, code);
        };
        tell(code, *copy.as_ref().err().unwrap_or(&SUCCESS));
        copy.unwrap_or(Copy::NONE).hand_over(len, flags)
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_fetch_result(
    raw: *mut Memcached,
    given: *mut Fetched,
    code: *mut Code,
) -> *mut Fetched {
    // SAFETY: the caller's promise.
    unsafe {
        let is_programs = |handle: &Handle| !given.is_null() && given != handle.own_result().raw();
        match eligible(raw).filter(is_programs) {
            Some(handle) if queue::holds_single(handle) => fetch_single(handle, given, code),
            Some(handle) if queue::is_drained(handle) => end_fetch(handle, given, code),
            _ => fetch_any(raw, given, code),
        }
    }
}

#[inline(never)]
unsafe fn fetch_single(handle: Handle, given: *mut Fetched, code: *mut Code) -> *mut Fetched {
    // SAFETY: the caller's promise.
    unsafe {
        let place = Place::new(given);
        if !place.is_made_for(handle) || handle.is_encrypted() {
            return fetch_any(handle.raw(), given, code);
        }
        (*given).count += 1;
        tell(code, SUCCESS);
        queue::move_single(handle, place);
        given
    }
}

/// Does what the system's library would, if that has nothing to fetch or free.
#[inline(never)]
unsafe fn end_fetch(handle: Handle, given: *mut Fetched, code: *mut Code) -> *mut Fetched {
    queue::discard(handle);
    let has_one_server = field!(handle, server_count) == 1 && !handle.has(flag::UDP);
    // SAFETY: the caller's promise, and the server belongs to a live handle.
    unsafe {
        if !has_one_server
            || (*given).options & abi::IS_ALLOCATED != 0
            || real::memcached_server_response_count((*handle.raw()).servers) > 0
        {
            return real::memcached_fetch_result(handle.raw(), given, code);
        }
        tell(code, if (*given).count > 0 { abi::END } else { abi::NOTFOUND });
        ((*given).count, (*given).value.end) = (0, (*given).value.start);
        null_mut()
    }
}

#[inline(never)]
unsafe fn fetch_any(raw: *mut Memcached, given: *mut Fetched, code: *mut Code) -> *mut Fetched {
    // SAFETY: the caller's promise.
    unsafe {
        let direct =
            eligible(raw).filter(|handle| handle.own_result().raw() != given).and_then(|handle| {
                next(handle, |entry| {
                    let result = if given.is_null() {
                        real::memcached_result_create(raw, given)
                    } else {
                        given
                    };
                    if result.is_null() {
                        return Err(abi::MEMORY_ALLOCATION_FAILURE);
                    }
                    fill(result, &entry).map(|()| result).inspect_err(|_| {
                        real::memcached_result_free(if given.is_null() {
                            result
                        } else {
                            null_mut()
                        });
                    })
                })
            });
        let Some(result) = direct else { return real::memcached_fetch_result(raw, given, code) };
        tell(code, result.err().unwrap_or(SUCCESS));
        result.unwrap_or(null_mut())
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_fetch_execute(
    raw: *mut Memcached,
    visits: *const Visit,
    context: Context,
    count: u32,
) -> Code {
    // SAFETY: the caller's promise. The result is made before it is used, and freed after.
    unsafe {
        let (mut room, mut failed) = (MaybeUninit::uninit(), false);
        if let Some(handle) = eligible(raw) {
            let result = real::memcached_result_create(raw, room.as_mut_ptr());
            defer!(real::memcached_result_free(result));
            while let Some(filled) = next(handle, |entry| fill(result, &entry)) {
                (*raw).result.count += 1;
                let mut codes =
                    (0..count as usize).map(|index| (*visits.add(index))(raw, result, context));
                let failure = filled.err().or_else(|| codes.find(|&code| !abi::is_success(code)));
                failed |= failure
                    .map(|code| handle.fail(code, "a fetched item was not accepted"))
                    .is_some();
            }
        }
        let code = real::memcached_fetch_execute(raw, visits, context, count);
        if failed { SOME_ERRORS } else { code }
    }
}
