//! Checking the caller's pointers, among them its handle.

use std::ffi::{CStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use libkv_client::internal::{is_protected, rarely};
use libkv_client::{Client, Error, MAX_KEY_BYTES};

use crate::result::{Failure, KV_INVALID_ARGUMENTS};

/// A handle on the cache.
pub struct kv_cache(pub(crate) Client);

#[cold]
pub(crate) fn null(name: &str) -> Failure {
    Failure::new(KV_INVALID_ARGUMENTS, format_args!("{name} is null"))
}

#[inline]
fn checked<T>(start: *const T, count: usize, name: &str) -> Result<NonNull<T>, Failure> {
    match NonNull::new(start.cast_mut()) {
        _ if count > isize::MAX as usize / size_of::<T>() => Err(Failure::new(
            KV_INVALID_ARGUMENTS,
            format_args!("the length of {name} is negative"),
        )),
        _ if count == 0 => Ok(NonNull::dangling()),
        start => start.ok_or_else(|| null(name)),
    }
}

/// For what we read or write ourselves, outside the gate, where protected memory would fault.
#[inline]
fn reachable<T>(start: *const T, count: usize, name: &str) -> Result<NonNull<T>, Failure> {
    let start = checked(start, count, name)?;
    if is_protected(start.addr().get(), count * size_of::<T>()) {
        return Err(Error::ProtectedPointer.into());
    }
    Ok(start)
}

#[inline]
pub(crate) unsafe fn client<'a>(cache: *const kv_cache) -> Result<&'a Client, Failure> {
    // SAFETY: the caller's promise.
    unsafe { cache.as_ref() }.map(|cache| &cache.0).ok_or_else(|| null("cache"))
}

#[inline]
pub(crate) unsafe fn bytes<'a>(
    start: *const c_void,
    len: usize,
    name: &str,
) -> Result<&'a [u8], Failure> {
    // SAFETY: the caller's promise.
    Ok(unsafe {
        NonNull::slice_from_raw_parts(checked(start.cast::<u8>(), len, name)?, len).as_ref()
    })
}

#[inline]
pub(crate) unsafe fn target<'a>(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
) -> Result<(&'a Client, &'a [u8]), Failure> {
    // SAFETY: the caller's promise.
    unsafe { Ok((client(cache)?, bytes(key.cast(), key_length, "key")?)) }
}

/// For a first attempt, which leaves it to the second to say what is wrong.
#[inline(always)]
pub(crate) unsafe fn usual_target<'a>(
    cache: *const kv_cache,
    key: *const c_char,
    key_length: usize,
) -> Option<(&'a Client, &'a [u8])> {
    if !(1..=MAX_KEY_BYTES).contains(&key_length) {
        return None;
    }
    // SAFETY: the caller's promise.
    unsafe { Some((&cache.as_ref()?.0, usual_bytes(key.cast(), key_length)?.as_ref())) }
}

#[inline(always)]
pub(crate) fn usual_bytes(start: *const c_void, len: usize) -> Option<NonNull<[u8]>> {
    const LONGEST_USUAL_BYTES: usize = (2 << 20) - 1;
    if len > LONGEST_USUAL_BYTES {
        rarely();
        return None;
    }
    Some(NonNull::slice_from_raw_parts(NonNull::new(start.cast_mut().cast())?, len))
}

#[inline(always)]
pub(crate) fn usual_output<T>(place: *mut T) -> Option<NonNull<T>> {
    NonNull::new(place).filter(|_| !is_protected(place.addr(), size_of::<T>()))
}

#[inline]
pub(crate) unsafe fn room<'a>(start: *mut c_void, len: usize) -> Result<&'a mut [u8], Failure> {
    // SAFETY: the caller's promise. The bytes are only written.
    Ok(unsafe {
        NonNull::slice_from_raw_parts(checked(start.cast::<u8>(), len, "buffer")?, len).as_mut()
    })
}

pub(crate) unsafe fn array<'a, T>(
    start: *const T,
    count: usize,
    name: &str,
) -> Result<&'a [T], Failure> {
    // SAFETY: the caller's promise.
    Ok(unsafe { NonNull::slice_from_raw_parts(reachable(start, count, name)?, count).as_ref() })
}

pub(crate) unsafe fn outputs<'a, T>(
    start: *mut T,
    count: usize,
    name: &str,
) -> Result<&'a mut [MaybeUninit<T>], Failure> {
    let start = reachable(start, count, name)?.cast();
    // SAFETY: the caller's promise.
    Ok(unsafe { NonNull::slice_from_raw_parts(start, count).as_mut() })
}

/// Sets a result to `blank`, which it stays if the call fails.
#[inline]
pub(crate) unsafe fn output<'a, T>(
    place: *mut T,
    blank: T,
    name: &str,
) -> Result<&'a mut T, Failure> {
    let mut place = reachable(place, 1, name)?;
    // SAFETY: the caller's promise.
    unsafe {
        place.write(blank);
        Ok(place.as_mut())
    }
}

pub(crate) unsafe fn text<'a>(start: *const c_char, name: &str) -> Result<&'a [u8], Failure> {
    // SAFETY: the caller's promise.
    Ok(unsafe { CStr::from_ptr(reachable(start, 1, name)?.as_ptr()) }.to_bytes())
}
