//! `memcached_get`.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::ptr::null_mut;

use libkv_client::Client;
use libkv_client::internal::read_allocating;
use scopeguard::defer;

use crate::abi::{self, BUFFERED, Bytes, Code, Memcached, NOTFOUND, SUCCESS, Text, tell};
use crate::call::{eligible, report, take_after};
use crate::handle::{Handle, field};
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

#[inline(always)]
fn read(handle: Handle, client: &Client, key: &[u8]) -> Result<Copy, Code> {
    // SAFETY: both are the handle's allocator, and the block holds `len` bytes.
    unsafe {
        let release = |block| handle.release(block);
        let read =
            read_allocating(|room| client.get_into(key, room), |len| handle.allocate(len), release);
        let Some((block, meta)) = read.map_err(|error| report(handle, error))? else {
            (*handle.own_result()).count = 0;
            return Err(NOTFOUND);
        };
        (*handle.own_result()).count += 1;
        if meta.len > 0 && !needs_decrypting(handle, meta.len) {
            return Ok(Copy { value: block.cast(), len: meta.len, flags: meta.flags });
        }
        let sealed = std::slice::from_raw_parts(block, meta.len);
        let plain =
            if sealed.is_empty() { Some(Vec::new()) } else { handle.transform(sealed, false) };
        release(block.cast());
        Copy::of(
            handle,
            &plain.ok_or_else(|| handle.fail(abi::FAILURE, UNDECRYPTABLE))?,
            meta.flags,
        )
    }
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
        let (value, flags) = ((*result).value, (*result).flags);
        let len = (*result).value_end.addr() - value.addr();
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
    unsafe { memcached_get_by_key(raw, std::ptr::null(), 0, key, key_len, len, flags, code) }
}

#[unsafe(no_mangle)]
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
        let direct = take_after(|| handle.begin_read(), handle, router, name, work);
        let mut result = direct.unwrap_or_else(|| {
            // The value that a miss makes may belong on a local server, so that is left to us.
            let (on_miss, mut code, Copy { value, len, flags }) =
                ((*raw).on_miss.take(), SUCCESS, &mut copy);
            defer!((*raw).on_miss = on_miss);
            *value = real::memcached_get_by_key(
                raw, group, group_len, key, key_len, len, flags, &mut code,
            );
            code
        });
        if result == NOTFOUND
            && let Some(made) = read_through(handle, name)
        {
            (result, copy) = made;
        }
        tell(code, result);
        copy.hand_over(len, flags)
    }
}
