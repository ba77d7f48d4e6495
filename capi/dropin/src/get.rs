//! `memcached_get`.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::ptr::null_mut;

use libkv_client::Client;
use scopeguard::defer;

use crate::abi::{self, BUFFERED, Bytes, Code, Memcached, NOTFOUND, SUCCESS, Text, tell};
use crate::call::{eligible, shortcut, take_after};
use crate::handle::{Handle, field};
use crate::queue;
use crate::result::{BLOCK_BYTES, Found};
use crate::store::memcached_set;
use crate::symbols::real;

pub const UNDECRYPTABLE: &str = "hashkit_decrypt() failed";

/// The value is null if it is empty, and is otherwise the program's to free.
pub struct Copy {
    pub value: *mut c_char,
    pub len: usize,
    pub flags: u32,
}

impl Copy {
    pub const NONE: Self = Self { value: null_mut(), len: 0, flags: 0 };

    pub fn of(handle: Handle, value: &[u8], flags: u32) -> Result<Self, Code> {
        if value.is_empty() {
            return Ok(Self { flags, ..Self::NONE });
        }
        let block = handle.allocate(value.len() + 1).cast::<u8>();
        if block.is_null() {
            return Err(abi::MEMORY_ALLOCATION_FAILURE);
        }
        // SAFETY: the block has room for the value and a zero.
        unsafe {
            block.copy_from_nonoverlapping(value.as_ptr(), value.len());
            block.add(value.len()).write(0);
        }
        Ok(Self { value: block.cast(), len: value.len(), flags })
    }

    #[inline]
    pub unsafe fn hand_over(self, len: *mut usize, flags: *mut u32) -> *mut c_char {
        // SAFETY: the caller's promise.
        unsafe {
            tell(len, self.len);
            tell(flags, self.flags);
        }
        self.value
    }
}

/// The library decrypts only in the text protocol.
pub fn needs_decrypting(handle: Handle, len: usize) -> bool {
    handle.is_encrypted() && !handle.is_binary() && len > 0
}

/// Like the library, it reads into the handle's own result and gives that block away.
#[inline(always)]
fn read(handle: Handle, client: &Client, key: &[u8]) -> Result<Copy, Code> {
    let own = handle.own_result();
    let found = own.read_value(handle, client, key);
    // SAFETY: a place is live.
    let count = unsafe { &mut (*own.raw()).count };
    let Found { flags, .. } = found.inspect_err(|&code| {
        if code == NOTFOUND {
            *count = 0;
        }
    })?;
    *count += 1;
    let len = own.value().len();
    if len == 0 || handle.is_encrypted() || own.value().capacity - len > BLOCK_BYTES {
        return copy_out(handle, flags);
    }
    Ok(Copy { value: own.take_block().cast(), len, flags })
}

/// For a value that needs no block, a smaller block, or decrypting.
#[cold]
fn copy_out(handle: Handle, flags: u32) -> Result<Copy, Code> {
    defer!(queue::discard(handle));
    // SAFETY: the block lasts until we return.
    let value = unsafe { handle.own_result().value().bytes() };
    if !needs_decrypting(handle, value.len()) {
        return Copy::of(handle, value, flags);
    }
    let plain = handle.transform(value, false);
    Copy::of(handle, &plain.ok_or_else(|| handle.fail(abi::FAILURE, UNDECRYPTABLE))?, flags)
}

/// Asks the program's read-through callback for the value, and stores it.
#[cold]
unsafe fn read_through(handle: Handle, key: Bytes) -> Option<(Code, Copy)> {
    let (on_miss, mut room) = (field!(handle, on_miss)?, MaybeUninit::uninit());
    // SAFETY: the result is made before it is used, and freed after.
    unsafe {
        let result = real::memcached_result_create(handle.raw(), room.as_mut_ptr());
        defer!(real::memcached_result_free(result));
        let wish = on_miss(handle.raw(), key.0, key.1, result);
        let (value, len) = ((*result).value.start, (*result).value.len());
        let flags = (*result).flags;
        matches!(wish, SUCCESS | BUFFERED)
            .then(|| memcached_set(handle.raw(), key.0, key.1, value.cast(), len, 0, flags))
            .filter(|&code| matches!(code, SUCCESS | BUFFERED))
            .map(|code| {
                (
                    code.max(wish),
                    Copy { value: real::memcached_result_take_value(result), len, flags },
                )
            })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_get(
    raw: *mut Memcached,
    key: Text,
    key_len: usize,
    len: *mut usize,
    flags: *mut u32,
    code: *mut Code,
) -> *mut c_char {
    // SAFETY: the caller's promise.
    unsafe {
        let Some((handle, client, name)) = shortcut(raw, Bytes(key, key_len)) else {
            return memcached_get_by_key(raw, std::ptr::null(), 0, key, key_len, len, flags, code);
        };
        queue::forget(handle);
        match read(handle, client, name) {
            Ok(copy) => {
                tell(code, SUCCESS);
                copy.hand_over(len, flags)
            }
            Err(result) => {
                finish(handle, Bytes(key, key_len), (result, Copy::NONE), len, flags, code)
            }
        }
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C-unwind" fn memcached_get_by_key(
    raw: *mut Memcached,
    group: Text,
    group_len: usize,
    key: Text,
    key_len: usize,
    len: *mut usize,
    flags: *mut u32,
    code: *mut Code,
) -> *mut c_char {
    let (name, mut copy) = (Bytes(key, key_len), Copy::NONE);
    let router = if group.is_null() || group_len == 0 { name } else { Bytes(group, group_len) };
    // SAFETY: the caller's promise.
    unsafe {
        let Some(handle) = eligible(raw) else {
            return real::memcached_get_by_key(
                raw, group, group_len, key, key_len, len, flags, code,
            );
        };
        let work = |client: &Client, key: &[u8]| {
            read(handle, client, key).map(|read| copy = read).err().unwrap_or(SUCCESS)
        };
        let outcome = match take_after(|| handle.begin_read(), handle, router, name, work) {
            Some(result) => (result, copy),
            None => pass_on(handle, Bytes(group, group_len), name),
        };
        finish(handle, name, outcome, len, flags, code)
    }
}

/// Tries the program's callback after a miss, and sets the call's results.
#[inline(never)]
unsafe fn finish(
    handle: Handle,
    key: Bytes,
    mut outcome: (Code, Copy),
    len: *mut usize,
    flags: *mut u32,
    code: *mut Code,
) -> *mut c_char {
    let may_read_through = outcome.0 == NOTFOUND && field!(handle, on_miss).is_some();
    // SAFETY: the caller's promise.
    unsafe {
        if may_read_through && let Some(made) = read_through(handle, key) {
            outcome = made;
        }
        tell(code, outcome.0);
        outcome.1.hand_over(len, flags)
    }
}

#[inline(never)]
unsafe fn pass_on(handle: Handle, group: Bytes, key: Bytes) -> (Code, Copy) {
    let (raw, mut code, mut len, mut flags) = (handle.raw(), SUCCESS, 0, 0);
    // SAFETY: the caller's promise.
    unsafe {
        // The library would give our block away with its value, however large the block is.
        if handle.own_result().value().capacity > BLOCK_BYTES {
            handle.own_result().reset();
            handle.own_result().free_block();
        }
        // The value that a miss makes may belong on a local server, so that is left to us.
        let on_miss = (*raw).on_miss.take();
        defer!((*raw).on_miss = on_miss);
        let value = real::memcached_get_by_key(
            raw, group.0, group.1, key.0, key.1, &mut len, &mut flags, &mut code,
        );
        (code, Copy { value, len, flags })
    }
}
