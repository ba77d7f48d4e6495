//! What libkv's own C libraries, Python package and soft structures need. It is no part of the stable API.

use std::ffi::{CStr, c_void};
use std::mem::MaybeUninit;

use kv_heap::NoKeys;
use kv_store::{Observer, Reader, Store};

use crate::session::Query;
use crate::standalone::Temporary;
use crate::{Client, Error, Meta, Options, Result};

pub use kv_gate::is_protected_range as is_protected;
pub use kv_heap::{NoCancel, ThreadState, rarely};
pub use kv_store::Direction;

pub use crate::allocator::Allocator;
pub use crate::batch::Each;
pub use crate::client::Panicked;
pub use crate::options::parse_size;
pub use crate::rebuild::{Claim, Computation, Lookup, Step, find_or_begin};
pub use crate::waitless::{peek, try_get, try_peek, try_write, write};

/// [`Client::why_ungated`] for C.
pub fn why_ungated(client: &Client) -> Option<&'static CStr> {
    client.no_keys().map(NoKeys::as_c_str)
}

/// Whether these options would make a heap.
pub fn creates(options: &Options) -> bool {
    options.create.is_some()
}

/// The same options, as if `KV_CREATE` were not set.
pub fn without_creating(options: Options) -> Options {
    Options { create: None, ..options }
}

/// How other processes of this user reach a temporary cache, while this one has it.
pub fn temporary_address(client: &Client) -> Option<String> {
    client.origin().temporary.as_ref()?.address()
}

/// Takes what [`temporary_address`] gave.
pub fn attach_temporary(options: Options, address: &str) -> Result<Client> {
    Client::with_options(options, Some(Temporary::at(address)?))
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
    // SAFETY: the caller's promise.
    unsafe { into_block(|small, grow| client.get_with(key, small, grow), allocate, release) }
}

/// Gives room for this many bytes, or null. What it gave before is gone.
type Grow<'a> = &'a mut dyn FnMut(usize) -> *mut u8;

/// `read` works as [`Client::get_with`] does.
#[inline(always)]
unsafe fn into_block(
    read: impl FnOnce(&mut [MaybeUninit<u8>], Grow<'_>) -> Result<Option<(*mut u8, Meta)>>,
    allocate: impl Fn(usize) -> *mut c_void,
    release: impl Fn(*mut c_void),
) -> Result<Option<(*mut u8, Meta)>> {
    let (mut small, mut block) = ([MaybeUninit::uninit(); 256], std::ptr::null_mut::<u8>());
    let let_go = |block: *mut u8| {
        if !block.is_null() {
            release(block.cast());
        }
    };
    let mut grow = |len: usize| {
        let_go(block);
        block = allocate(len + 1).cast();
        block
    };
    let result = read(&mut small, &mut grow);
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
    let repeat = |small: &mut [MaybeUninit<u8>], grow: Grow<'_>| {
        let (mut start, mut len, mut grown) = (small.as_mut_ptr().cast::<u8>(), small.len(), 0);
        // The room grows each time, and values have a limit.
        loop {
            // SAFETY: the caller's promise. `read` only writes.
            match read(unsafe { std::slice::from_raw_parts_mut(start, len) }) {
                Err(Error::BufferTooSmall { needed }) => grown = needed.max(2 * grown),
                result => return Ok(result?.map(|meta| (start, meta))),
            }
            (start, len) = (grow(grown), grown);
            if start.is_null() {
                return Err(std::io::Error::from(std::io::ErrorKind::OutOfMemory).into());
            }
        }
    };
    // SAFETY: the caller's promise.
    unsafe { into_block(repeat, allocate, release) }
}
