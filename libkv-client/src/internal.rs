//! What libkv's own C libraries and soft structures need. It is no part of the stable API.

use std::ffi::{CStr, c_void};
use std::mem::MaybeUninit;

use kv_heap::NoKeys;
use kv_store::{Observer, Reader, Store};

use crate::session::Query;
use crate::{Client, Error, Meta, Result};

pub use kv_gate::is_protected_range as is_protected;
pub use kv_heap::{NoCancel, ThreadState, rarely};
pub use kv_store::Direction;

pub use crate::allocator::Allocator;
pub use crate::batch::Each;
pub use crate::client::Panicked;
pub use crate::rebuild::{Computation, Lookup, find_or_begin};

/// [`Client::why_ungated`] for C.
pub fn why_ungated(client: &Client) -> Option<&'static CStr> {
    client.no_keys().map(NoKeys::as_c_str)
}

/// Names one bookkeeper's time with one heap. `None` while no bookkeeper keeps the heap.
pub fn keeper_id(client: &Client) -> Option<u64> {
    struct KeeperId;
    impl Query for KeeperId {
        type Output = Option<u64>;

        fn run<O: Observer>(
            &mut self,
            store: &Store,
            _: Reader<'_, O>,
        ) -> Result<Option<u64>, kv_store::Error> {
            Ok(store.keeper().is_raised().then(|| store.keeper_id()))
        }
    }
    client.query(true, KeeperId, Ok).ok().flatten()
}

/// Gets a value in a block from `allocate`, with a zero after it. It takes one lookup.
///
/// # Safety
/// `allocate` must return null or that many writable bytes.
#[inline(always)]
pub unsafe fn get_allocating(
    client: &Client,
    key: &[u8],
    allocate: impl Fn(usize) -> *mut c_void,
    release: impl Fn(*mut c_void),
) -> Result<Option<(*mut u8, Meta)>> {
    let (mut small, mut block) = ([MaybeUninit::uninit(); 256], std::ptr::null_mut::<u8>());
    let let_go = |block: *mut u8| {
        if !block.is_null() {
            release(block.cast());
        }
    };
    let grow = |len| {
        let_go(block);
        block = allocate(len + 1).cast();
        block
    };
    // SAFETY: the caller's promise.
    let result = unsafe { client.get_with(key, &mut small, grow) };
    let Ok(Some((at, meta))) = result else {
        let_go(block);
        return result;
    };
    if block.is_null() {
        block = allocate(meta.len + 1).cast();
        if block.is_null() {
            return Err(std::io::Error::from(std::io::ErrorKind::OutOfMemory).into());
        }
        // SAFETY: the value is in `small`, and the block has room for it.
        unsafe { block.copy_from_nonoverlapping(at, meta.len) };
    }
    // SAFETY: the block has one byte more than the value.
    unsafe { block.add(meta.len).write(0) };
    Ok(Some((block, meta)))
}

/// Reads a value into a block from `allocate`, with a zero after it.
///
/// # Safety
/// `allocate` must return null or that many writable bytes.
#[inline(always)]
pub unsafe fn read_allocating(
    mut read: impl FnMut(&mut [u8]) -> Result<Option<Meta>>,
    allocate: impl Fn(usize) -> *mut c_void,
    release: impl Fn(*mut c_void),
) -> Result<Option<(*mut u8, Meta)>> {
    let (mut small, mut block, mut room) = ([0; 256], std::ptr::null_mut::<u8>(), 0);
    let mut result = read(&mut small);
    // The room grows each time, and values have a limit.
    while let Err(Error::BufferTooSmall { needed }) = result {
        if !block.is_null() {
            release(block.cast());
        }
        room = needed.max(2 * room);
        block = allocate(room + 1).cast();
        if block.is_null() {
            return Err(std::io::Error::from(std::io::ErrorKind::OutOfMemory).into());
        }
        // SAFETY: the caller's promise. `read` only writes.
        result = read(unsafe { std::slice::from_raw_parts_mut(block, room) });
    }
    let Ok(Some(meta)) = result else {
        if !block.is_null() {
            release(block.cast());
        }
        return result.map(|_| None);
    };
    if block.is_null() {
        block = allocate(meta.len + 1).cast();
        if block.is_null() {
            return Err(std::io::Error::from(std::io::ErrorKind::OutOfMemory).into());
        }
        // SAFETY: the value is in `small`, and the block has room for it.
        unsafe { block.copy_from_nonoverlapping(small.as_ptr(), meta.len) };
    }
    // SAFETY: the block has one byte more than the value.
    unsafe { block.add(meta.len).write(0) };
    Ok(Some((block, meta)))
}
