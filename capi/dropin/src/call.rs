//! What all data calls share: deciding whether we take one, and reporting its errors.

use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};

use kv_heap::NoCancel;
use libkv_client::{Client, Error, MAX_KEY_BYTES};

use crate::abi::{self, Bytes, Code, Instance, Memcached, flag};
use crate::cancel::act_if_cancelled;
use crate::handle::{Handle, field};
use crate::identify::intern;
use crate::route::{Way, way_to};
use crate::settings::{self, Direct};
use crate::symbols::{self, real};
use crate::system;

/// The handle, unless the system's library is to have all its calls.
#[inline]
pub unsafe fn eligible(raw: *mut Memcached) -> Option<Handle> {
    // SAFETY: the caller's promise.
    unsafe { Handle::new(raw) }.filter(|_| system::is_understood())
}

#[inline(always)]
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

/// The key, unless the library or the text protocol would trip over it.
#[inline]
pub unsafe fn ordinary_key<'a>(handle: Handle, key: Bytes, prefix: &[u8]) -> Option<&'a [u8]> {
    // SAFETY: the caller's promise.
    let bytes = unsafe { key.get() }
        .filter(|key| !key.is_empty() && prefix.len() + key.len() <= MAX_KEY_BYTES)?;
    // The client refuses such a key without reading it.
    if handle.is_binary() || libkv_client::internal::is_protected(key.0.addr(), key.1) {
        return Some(bytes);
    }
    let highest = if handle.has(flag::VERIFY_KEY) { b'~' } else { u8::MAX };
    bytes.iter().fold(true, |plain, byte| plain & (b'!'..=highest).contains(byte)).then_some(bytes)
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
    let (group, key) = unsafe { (group.get()?, ordinary_key(handle, key, prefix)?) };
    let client = match way(handle, handle.server_for(group)?) {
        Way::Heap(local) => local.client,
        Way::Socket => return None,
        Way::Denied(reason) => return Some(refuse(handle, reason)),
    };
    handle.begin_call();
    prepare();
    let mut room = MaybeUninit::<[u8; MAX_KEY_BYTES]>::uninit();
    Some(guard(handle, || {
        work(client, if prefix.is_empty() { key } else { join(prefix, key, &mut room) })
    }))
}

fn join<'a>(prefix: &[u8], key: &[u8], room: &'a mut MaybeUninit<[u8; MAX_KEY_BYTES]>) -> &'a [u8] {
    let joined = &mut room.write([0; MAX_KEY_BYTES])[..prefix.len() + key.len()];
    joined[..prefix.len()].copy_from_slice(prefix);
    joined[prefix.len()..].copy_from_slice(key);
    joined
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
