//! Filling a `memcached_result_st` as the system's library would. Its layout is in the public headers.

use std::ptr::null_mut;

use libkv_client::Client;

use crate::abi::{Code, Fetched, MEMORY_ALLOCATION_FAILURE, NOTFOUND, Value};
use crate::call::report;
use crate::handle::Handle;

/// The library's blocks are multiples of this.
pub const BLOCK_BYTES: usize = 1024;

/// What a read tells beside the value.
#[derive(Clone, Copy)]
pub struct Found {
    pub flags: u32,
    pub cas: u64,
}

/// A live result that only this thread is using. The handle that it was made for, if any, is live too.
#[derive(Clone, Copy)]
pub struct Place(*mut Fetched);

impl Place {
    #[inline]
    pub unsafe fn new(raw: *mut Fetched) -> Self {
        Self(raw)
    }

    #[inline]
    pub fn raw(self) -> *mut Fetched {
        self.0
    }

    #[inline]
    pub fn value(self) -> Value {
        // SAFETY: a place is live.
        unsafe { (*self.0).value }
    }

    /// Whose allocator the value's block is from. A result that was made for no handle uses `malloc`.
    #[inline]
    fn owner(self) -> Option<Handle> {
        // SAFETY: a place is live, and so is its handle.
        unsafe { Handle::new((*self.0).value_root) }
    }

    #[inline]
    pub fn is_made_for(self, handle: Handle) -> bool {
        self.owner().is_some_and(|owner| owner.raw() == handle.raw())
    }

    /// As `memcached_result_reset`. The block stays.
    #[inline]
    pub fn reset(self) {
        // SAFETY: a place is live.
        let result = unsafe { &mut *self.0 };
        (result.flags, result.expiration, result.key_len, result.cas) = (0, 0, 0, 0);
        (result.value.end, result.number) = (result.value.start, u64::MAX);
    }

    /// The block is then the caller's.
    #[inline]
    pub fn take_block(self) -> *mut u8 {
        let none = Value { end: null_mut(), start: null_mut(), capacity: 0 };
        // SAFETY: a place is live.
        unsafe { std::mem::replace(&mut (*self.0).value, none).start }
    }

    pub fn free_block(self) {
        let block = self.take_block();
        if !block.is_null() {
            // SAFETY: it came from that allocator.
            unsafe {
                match self.owner() {
                    Some(owner) => owner.release(block.cast()),
                    None => libc::free(block.cast()),
                }
            }
        }
    }

    /// Empties the value, and makes sure of room for `len` bytes and a zero.
    #[inline]
    pub fn make_room(self, len: usize) -> Option<*mut u8> {
        let Value { mut start, mut capacity, .. } = self.value();
        if capacity <= len {
            if !start.is_null() {
                self.free_block();
            }
            capacity = (len / BLOCK_BYTES + 1) * BLOCK_BYTES;
            start = match self.owner() {
                Some(owner) => owner.allocate(capacity).cast(),
                // SAFETY: `malloc` has no preconditions.
                None => unsafe { libc::malloc(capacity).cast() },
            };
            if start.is_null() {
                return None;
            }
        }
        // SAFETY: a place is live.
        unsafe { (*self.0).value = Value { end: start, start, capacity } };
        Some(start)
    }

    /// Ends the value after `len` bytes, for which there must be room. Programs count on the zero.
    #[inline]
    unsafe fn end_value(self, len: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            (*self.0).value.end = self.value().start.add(len);
            self.value().end.write(0);
        }
    }

    /// Programs count on a pointer even to an empty value.
    #[inline]
    pub fn set_value(self, value: &[u8]) -> Option<()> {
        let start = self.make_room(value.len())?;
        // SAFETY: there is room.
        unsafe {
            start.copy_from_nonoverlapping(value.as_ptr(), value.len());
            self.end_value(value.len());
        }
        Some(())
    }

    /// Lengthens the value by `len` bytes, which the caller must fill.
    #[inline]
    pub fn extend_value(self, len: usize) -> Option<*mut u8> {
        let mut value = self.value();
        let used = value.len();
        if value.capacity - used < len {
            let capacity = (used + len).max(2 * used).next_multiple_of(BLOCK_BYTES);
            // SAFETY: the block is null or from that allocator.
            let start = unsafe {
                match self.owner() {
                    Some(owner) => owner.reallocate(value.start.cast(), capacity),
                    None => libc::realloc(value.start.cast(), capacity),
                }
            };
            if start.is_null() {
                return None;
            }
            (value.start, value.capacity) = (start.cast(), capacity);
        }
        // SAFETY: a place is live, and there is room.
        unsafe {
            (*self.0).value = Value { end: value.start.add(used + len), ..value };
            Some(value.start.add(used))
        }
    }

    /// Sets all that describes an item, but for its value.
    #[inline]
    pub fn describe(self, key: &[u8], flags: u32, cas: u64) {
        // SAFETY: a place is live.
        let result = unsafe { &mut *self.0 };
        let key = &key[..key.len().min(result.key.len() - 1)];
        result.key[..key.len()].copy_from_slice(key);
        result.key[key.len()] = 0;
        (result.flags, result.expiration, result.key_len, result.cas) = (flags, 0, key.len(), cas);
        result.number = u64::MAX;
    }

    /// Copies an item's value straight from the heap, with one lookup. A miss is `NOTFOUND`. This
    /// must be the owner's own result.
    ///
    /// There is one copy of it, since the compiler inlines the lookup only if that has one caller.
    #[inline(never)]
    pub fn read_value(self, owner: Handle, client: &Client, key: &[u8]) -> Result<Found, Code> {
        let Some(first) = self.make_room(0) else { return Err(self.out_of_memory()) };
        // The client borrows the first block until it returns, so that is not freed before.
        let grow = move |len| {
            if self.value().start == first {
                self.take_block();
            }
            self.make_room(len).unwrap_or(null_mut())
        };
        // SAFETY: every block is as long as the client is told, and has a byte more for the zero.
        unsafe {
            let room = std::slice::from_raw_parts_mut(first.cast(), self.value().capacity - 1);
            let found = match client.get_with(key, room, grow) {
                Ok(Some((_, meta))) => {
                    self.end_value(meta.len);
                    Ok(Found { flags: meta.flags, cas: meta.cas })
                }
                Ok(None) => Err(NOTFOUND),
                Err(error) => Err(report(owner, error)),
            };
            if self.value().start != first {
                owner.release(first.cast());
            }
            found
        }
    }

    #[cold]
    pub fn out_of_memory(self) -> Code {
        let report = |owner: Handle| {
            owner.fail(MEMORY_ALLOCATION_FAILURE, "there is no memory for the value")
        };
        self.owner().map_or(MEMORY_ALLOCATION_FAILURE, report)
    }
}
