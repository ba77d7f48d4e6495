//! What all data calls share: deciding whether we take one, and reporting its errors.

use std::panic::{AssertUnwindSafe, catch_unwind};

use kv_heap::NoCancel;
use libkv_client::{Client, Error};

use crate::abi::{self, Bytes, Code, Instance, Memcached, flag};
use crate::cancel::act_if_cancelled;
use crate::handle::{Handle, field};
use crate::identify::intern;
use crate::key::{self, Room};
use crate::route::{self, Way, way_to};
use crate::settings::{self, Direct};
use crate::symbols::{self, real};
use crate::system;

/// The handle, unless the system's library is to have all its calls.
#[inline]
pub unsafe fn eligible(raw: *mut Memcached) -> Option<Handle> {
    // SAFETY: the caller's promise.
    unsafe { Handle::new(raw) }.filter(|_| system::is_understood())
}

/// The heap of the handle's only server, if this thread has just used it and no setting matters.
#[inline(always)]
pub fn same_heap_again(handle: Handle) -> Option<&'static Client> {
    if handle.has_any(flag::UDP | flag::BUFFER) || handle.is_encrypted() {
        return None;
    }
    route::last_heap(field!(handle, servers))
}

/// Begins a call in the most usual case: the same heap again, with no prefix, no allocator of the
/// program's and no error to forget. Otherwise it changes nothing, and the call needs [`take`].
///
/// There is no [`guard`], so what follows must not panic. The client catches its own.
#[inline(always)]
pub unsafe fn shortcut<'a>(
    raw: *mut Memcached,
    key: Bytes,
) -> Option<(Handle, &'static Client, &'a [u8])> {
    // SAFETY: the caller's promise.
    let handle = unsafe { eligible(raw) }?;
    act_if_cancelled();
    if field!(handle, namespace).addr() | field!(handle, errors).addr() != 0
        || !system::is_usual_allocator(handle)
    {
        return None;
    }
    let client = same_heap_again(handle)?;
    // SAFETY: the caller's promise.
    let key = unsafe { key::surely_ordinary(handle, key) }?;
    handle.count_call();
    Some((handle, client, key))
}

pub fn way(handle: Handle, server: *const Instance) -> Way {
    if handle.has(flag::UDP) {
        return Way::Socket;
    }
    // SAFETY: the server belongs to a live handle.
    let owed = || unsafe { real::memcached_server_response_count(server) };
    match (way_to(handle, server), why_only_the_socket(handle)) {
        (Way::Heap(_), Some(reason)) if settings::direct() >= Direct::Require => {
            Way::Denied(intern(reason.into()))
        }
        (Way::Heap(_), Some(_)) => Way::Socket,
        // Writes that the library has buffered from before would overtake direct ones.
        (Way::Heap(_), None) if handle.has(flag::BUFFER) && owed() > 0 => Way::Socket,
        (way, _) => way,
    }
}

#[inline(always)]
fn why_only_the_socket(handle: Handle) -> Option<&'static str> {
    if field!(handle, replicas) > 0 && field!(handle, server_count) > 1 && handle.is_binary() {
        Some("replicas need the socket")
    } else if handle.is_encrypted() && !symbols::has_cipher() {
        Some("an encoding key needs the socket before libmemcached 1.1")
    } else {
        None
    }
}

/// Runs `work` with the heap and the prefixed key. `None` leaves the call to the system's library.
#[inline(always)]
pub unsafe fn take(
    handle: Handle,
    group: Bytes,
    key: Bytes,
    work: impl FnOnce(&Client, &[u8]) -> Code,
) -> Option<Code> {
    // SAFETY: the caller's promise.
    unsafe { take_after(|| {}, handle, group, key, work) }
}

/// As [`take`]. `prepare` runs before `work`, and may wait for other servers.
#[inline(always)]
pub unsafe fn take_after(
    prepare: impl FnOnce(),
    handle: Handle,
    group: Bytes,
    key: Bytes,
    work: impl FnOnce(&Client, &[u8]) -> Code,
) -> Option<Code> {
    act_if_cancelled();
    let prefix = handle.prefix();
    // SAFETY: the caller's promise.
    let (group, key) = unsafe { (group.get()?, key::ordinary(handle, key, prefix)?) };
    let client = match same_heap_again(handle) {
        Some(client) => client,
        None => match way(handle, handle.server_for(group)?) {
            Way::Heap(local) => local.client,
            Way::Socket => return None,
            Way::Denied(reason) => return Some(refuse(handle, reason)),
        },
    };
    handle.begin_call();
    prepare();
    let mut room = Room::uninit();
    Some(guard(handle, || work(client, key::join(prefix, key, &mut room))))
}

/// Turns a panic into an error. `work` must reach no cancellation point: see [`crate::cancel`].
#[inline(always)]
pub fn guard(handle: Handle, work: impl FnOnce() -> Code) -> Code {
    // The program's own allocator may have one.
    let _no_cancel = (!system::is_usual_allocator(handle)).then(NoCancel::begin);
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| handle.fail(abi::FAILURE, Error::Internal))
}

#[cold]
pub fn refuse(handle: Handle, reason: &str) -> Code {
    handle.begin_call();
    handle
        .fail(abi::CONNECTION_FAILURE, format_args!("KV_DIRECT rules out the socket, and {reason}"))
}

/// The code that the library would make of the server's reply.
#[cold]
pub fn report(handle: Handle, error: Error) -> Code {
    guard(handle, || code_for(handle, error))
}

fn code_for(handle: Handle, error: Error) -> Code {
    let code = match (&error, handle.is_binary()) {
        // For these, the library records no error.
        (Error::ValueTooLarge { .. }, _) => return abi::E2BIG,
        (Error::OutOfMemory, false) => return abi::SERVER_MEMORY_ALLOCATION_FAILURE,
        (Error::OutOfMemory, true) => return abi::MEMORY_ALLOCATION_FAILURE,
        (Error::NotNumeric, false) => {
            return handle
                .fail(abi::CLIENT_ERROR, "cannot increment or decrement non-numeric value");
        }
        (Error::NotNumeric, true) => abi::UNKNOWN_READ_FAILURE,
        (Error::LockTimeout(_) | Error::Timeout { .. }, _) => abi::TIMEOUT,
        (Error::NoBookkeeper { .. } | Error::Interrupted, _) => abi::CONNECTION_FAILURE,
        (Error::ProtectedPointer, _) => abi::INVALID_ARGUMENTS,
        (Error::Io(cause), _) if cause.kind() == std::io::ErrorKind::OutOfMemory => {
            abi::MEMORY_ALLOCATION_FAILURE
        }
        _ => abi::SERVER_ERROR,
    };
    handle.fail(code, error)
}
