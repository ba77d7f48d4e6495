//! The calls on whole handles that we must know of.

use std::ffi::c_int;

use scopeguard::defer;

use crate::abi::{self, Code, Context, Memcached, SOME_ERRORS, SUCCESS, Text, behavior, flag};
use crate::call::{eligible, guard, refuse, report, way};
use crate::cancel::act_if_cancelled;
use crate::handle::{Handle, field};
use crate::route::{Way, note_new_handle};
use crate::settings::{self, Direct};
use crate::symbols::real;

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_create(raw: *mut Memcached) -> *mut Memcached {
    note_new_handle();
    // SAFETY: the caller's promise.
    unsafe { real::memcached_create(raw) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached(options: Text, len: usize) -> *mut Memcached {
    note_new_handle();
    // SAFETY: the caller's promise.
    unsafe { real::memcached(options, len) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_clone(
    raw: *mut Memcached,
    source: *const Memcached,
) -> *mut Memcached {
    note_new_handle();
    // SAFETY: the caller's promise.
    unsafe { real::memcached_clone(raw, source) }
}

/// Results that were not fetched go with the connections.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_quit(raw: *mut Memcached) {
    // SAFETY: the caller's promise.
    unsafe {
        eligible(raw).into_iter().for_each(crate::queue::discard);
        real::memcached_quit(raw);
    }
}

/// The block that we keep in the handle must go back to the allocator that it came from.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_set_memory_allocators(
    raw: *mut Memcached,
    malloc: Context,
    free: Context,
    realloc: Context,
    calloc: Context,
    context: Context,
) -> Code {
    // SAFETY: the caller's promise.
    unsafe {
        eligible(raw).into_iter().for_each(crate::queue::release_if_unused);
        real::memcached_set_memory_allocators(raw, malloc, free, realloc, calloc, context)
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_behavior_set(
    raw: *mut Memcached,
    which: c_int,
    value: u64,
) -> Code {
    // SAFETY: the caller's promise.
    unsafe {
        match eligible(raw) {
            Some(handle)
                if settings::direct() == Direct::Strict
                    && behavior::is_for_networks(which)
                    && value != 0 =>
            {
                handle.fail(
                    abi::NOT_SUPPORTED,
                    "KV_DIRECT is strict, and this behaviour concerns only networks",
                )
            }
            _ => real::memcached_behavior_set(raw, which, value),
        }
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_flush(
    raw: *mut Memcached,
    expiration: libc::time_t,
) -> Code {
    // SAFETY: the caller's promise.
    unsafe {
        let direct = eligible(raw).and_then(|handle| flush(handle, expiration));
        direct.unwrap_or_else(|| real::memcached_flush(raw, expiration))
    }
}

fn flush(handle: Handle, expiration: libc::time_t) -> Option<Code> {
    act_if_cancelled();
    let (mut clients, mut others) = (Vec::new(), Vec::new());
    for server in handle.servers() {
        match way(handle, server) {
            Way::Heap(local) if local.may_flush => clients.push(local.client),
            Way::Denied(reason) => return Some(refuse(handle, reason)),
            _ => others.push(server),
        }
    }
    clients.first()?;
    handle.begin_call();
    let mut failures = others
        .into_iter()
        .filter(|&server| flush_one(handle, server, expiration) != SUCCESS)
        .count();
    for client in clients {
        let flush = || client.flush_at(handle.expiry(expiration));
        let code = guard(handle, || flush().err().map_or(SUCCESS, |error| report(handle, error)));
        failures += usize::from(code != SUCCESS);
    }
    Some(if failures == 0 { SUCCESS } else { SOME_ERRORS })
}

/// The library flushes all its servers or none, so for this call the handle has only one.
fn flush_one(handle: Handle, server: *const abi::Instance, expiration: libc::time_t) -> Code {
    let (raw, whole) = (
        handle.raw(),
        (field!(handle, servers), field!(handle, server_count), field!(handle, flags)),
    );
    // SAFETY: the server is one of the handle's. Without ejection, nothing is derived from the list.
    unsafe {
        ((*raw).servers, (*raw).server_count) = (server, 1);
        (*raw).flags[0] &= !(flag::AUTO_EJECT as u8);
        defer!(((*raw).servers, (*raw).server_count, (*raw).flags) = whole);
        real::memcached_flush(raw, expiration)
    }
}
