//! Multi-gets. Local items are read at once, and wait in the [`queue`] to be fetched.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ptr::null;

use libkv_client::{Client, MAX_KEY_BYTES};

use crate::abi::{
    self, Bytes, Code, Context, MEMORY_ALLOCATION_FAILURE, Memcached, SOME_ERRORS, SUCCESS, Text,
    Visit,
};
use crate::call::{eligible, guard, refuse, report, same_heap_again, shortcut, take_after, way};
use crate::cancel::act_if_cancelled;
use crate::handle::Handle;
use crate::route::Way;
use crate::symbols::real;
use crate::{key, queue};

/// How many keys are looked up together.
const BATCH_KEYS: usize = 32;
/// A thread keeps buffers of up to this size for its next multi-get.
const KEPT_BYTES: usize = 256 << 10;

/// The program's arrays of keys and of lengths, and how many there are.
type Keys = (*const Text, *const usize, usize);

#[derive(Default)]
struct Scratch {
    /// The keys that are still to be read, each with its heap.
    local: Vec<(&'static Client, Bytes)>,
    /// A batch's keys with their prefix, and its values.
    names: Vec<u8>,
    values: Vec<u8>,
}

thread_local! {
    /// It has no destructor, so that it can be used to the very end of its thread.
    static SCRATCH: Cell<ManuallyDrop<Option<Box<Scratch>>>> =
        const { Cell::new(ManuallyDrop::new(None)) };
}

fn swap_scratch(scratch: Option<Box<Scratch>>) -> Option<Box<Scratch>> {
    ManuallyDrop::into_inner(SCRATCH.replace(ManuallyDrop::new(scratch)))
}

/// Call when the thread ends.
pub fn free_scratch() {
    swap_scratch(None);
}

/// PHP gets every key so. `whole` is the key with its prefix.
#[inline(always)]
fn read_one(handle: Handle, client: &Client, key: &[u8], whole: &[u8]) -> Code {
    match handle.own_result().read_value(handle, client, whole) {
        Ok(found) => queue::hold_single(handle, key, found),
        Err(abi::NOTFOUND) => queue::begin(handle),
        Err(code) => return code,
    }
    SUCCESS
}

unsafe fn get_one(handle: Handle, group: Bytes, key: Bytes) -> Option<Code> {
    let router = if group.0.is_null() || group.1 == 0 { key } else { group };
    let work = |client: &Client, whole: &[u8]| {
        read_one(handle, client, &whole[whole.len() - key.1..], whole)
    };
    // SAFETY: the caller's promise.
    unsafe { take_after(|| handle.begin_read(), handle, router, key, work) }
}

/// `send` passes the keys of other servers to the system's library.
#[inline(never)]
unsafe fn get_many(
    handle: Handle,
    group: Bytes,
    (keys, lens, count): Keys,
    send: &dyn Fn(Keys) -> Code,
) -> Option<Code> {
    act_if_cancelled();
    // SAFETY: the caller's promise.
    let group = unsafe { group.get() }.filter(|group| !group.is_empty());
    let (prefix, mut others, mut last) = (handle.prefix(), (Vec::new(), Vec::new()), None);
    let mut scratch = swap_scratch(None).unwrap_or_default();
    if scratch.local.try_reserve(count).is_err() {
        return Some(MEMORY_ALLOCATION_FAILURE);
    }
    let only_heap = same_heap_again(handle);
    for index in 0..count {
        // SAFETY: the caller's promise.
        let given = unsafe { Bytes(*keys.add(index), *lens.add(index)) };
        // SAFETY: as above.
        let key = unsafe { key::ordinary(handle, given, prefix) }?;
        if let Some(client) = only_heap {
            scratch.local.push((client, given));
            continue;
        }
        let server = handle.server_for(group.unwrap_or(key))?;
        let known = last.filter(|&(same, _)| same == server);
        match last.insert(known.unwrap_or_else(|| (server, way(handle, server)))).1 {
            Way::Heap(heap) => scratch.local.push((heap.client, given)),
            Way::Socket => {
                if !try_push(&mut others.0, given.0) || !try_push(&mut others.1, given.1) {
                    return Some(MEMORY_ALLOCATION_FAILURE);
                }
            }
            Way::Denied(reason) => return Some(refuse(handle, reason)),
        }
    }
    if scratch.local.is_empty() {
        return None;
    }
    let mut code = SUCCESS;
    if others.0.is_empty() {
        handle.begin_call();
        handle.begin_read();
    } else if !abi::is_success(send((others.0.as_ptr(), others.1.as_ptr(), others.0.len())))
        && handle.is_binary()
    {
        // In the text protocol, the library is content with reaching any server.
        code = SOME_ERRORS;
    }
    queue::begin(handle);
    // SAFETY: the keys are the caller's.
    let queued =
        guard(handle, || unsafe { scratch.read_all(handle, prefix) }.err().unwrap_or(SUCCESS));
    if queued != SUCCESS {
        queue::discard(handle);
        return Some(queued);
    }
    let list_bytes = scratch.local.capacity() * size_of::<(&Client, Bytes)>();
    if list_bytes.max(scratch.values.capacity()) <= KEPT_BYTES {
        swap_scratch(Some(scratch));
    }
    Some(code)
}

impl Scratch {
    /// Reads one heap's keys after another's, and leaves none in the list.
    unsafe fn read_all(&mut self, handle: Handle, prefix: &[u8]) -> Result<(), Code> {
        while let Some(&(client, _)) = self.local.first() {
            let (mut batch, mut filled, mut left) = ([&[][..]; BATCH_KEYS], 0, 0);
            for index in 0..self.local.len() {
                let (heap, key) = self.local[index];
                if !std::ptr::eq(heap, client) {
                    self.local[left] = (heap, key);
                    left += 1;
                    continue;
                }
                // SAFETY: the caller's promise, and the key has been found ordinary.
                batch[filled] = unsafe { std::slice::from_raw_parts(key.0.cast(), key.1) };
                filled = (filled + 1) % BATCH_KEYS;
                if filled == 0 {
                    self.read(handle, client, prefix, &batch)?;
                }
            }
            self.read(handle, client, prefix, &batch[..filled])?;
            self.local.truncate(left);
        }
        Ok(())
    }

    fn read(
        &mut self,
        handle: Handle,
        client: &Client,
        prefix: &[u8],
        keys: &[&[u8]],
    ) -> Result<(), Code> {
        let mut prefixed;
        let mut whole = keys;
        if !prefix.is_empty() {
            self.names.resize(BATCH_KEYS * MAX_KEY_BYTES, 0);
            prefixed = [&[][..]; BATCH_KEYS];
            let rooms = self.names.chunks_exact_mut(MAX_KEY_BYTES);
            for ((name, key), room) in prefixed.iter_mut().zip(keys).zip(rooms) {
                room[..prefix.len()].copy_from_slice(prefix);
                room[prefix.len()..][..key.len()].copy_from_slice(key);
                *name = &room[..prefix.len() + key.len()];
            }
            whole = &prefixed[..keys.len()];
        }
        let mut fits = true;
        let read = client.get_each(whole, &mut self.values, |at, value, meta| {
            fits = fits && queue::push(handle, keys[at], value, meta).is_some();
        });
        read.map_err(|error| report(handle, error))?;
        if fits { Ok(()) } else { Err(MEMORY_ALLOCATION_FAILURE) }
    }
}

/// As `Vec::push`, which would end the program if memory ran out.
fn try_push<T>(list: &mut Vec<T>, item: T) -> bool {
    let has_room = list.try_reserve(1).is_ok();
    if has_room {
        list.push(item);
    }
    has_room
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_mget(
    raw: *mut Memcached,
    keys: *const Text,
    lens: *const usize,
    count: usize,
) -> Code {
    // SAFETY: the caller's promise.
    unsafe {
        if count == 1
            && let Some((&key, &len)) = keys.as_ref().zip(lens.as_ref())
            && let Some((handle, client, key)) = shortcut(raw, Bytes(key, len))
        {
            queue::forget(handle);
            return read_one(handle, client, key, key);
        }
        memcached_mget_by_key(raw, null(), 0, keys, lens, count)
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C-unwind" fn memcached_mget_by_key(
    raw: *mut Memcached,
    group: Text,
    group_len: usize,
    keys: *const Text,
    lens: *const usize,
    count: usize,
) -> Code {
    // SAFETY: the caller's promise.
    unsafe {
        let send = |(keys, lens, count)| {
            real::memcached_mget_by_key(raw, group, group_len, keys, lens, count)
        };
        split(eligible(raw), Bytes(group, group_len), (keys, lens, count), &send)
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_mget_execute(
    raw: *mut Memcached,
    keys: *const Text,
    lens: *const usize,
    count: usize,
    visits: *const Visit,
    context: Context,
    visit_count: u32,
) -> Code {
    // SAFETY: the caller's promise.
    unsafe {
        memcached_mget_execute_by_key(
            raw,
            null(),
            0,
            keys,
            lens,
            count,
            visits,
            context,
            visit_count,
        )
    }
}

/// The callbacks are only for items that arrive while keys are being sent. The rest must be fetched.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_mget_execute_by_key(
    raw: *mut Memcached,
    group: Text,
    group_len: usize,
    keys: *const Text,
    lens: *const usize,
    count: usize,
    visits: *const Visit,
    context: Context,
    visit_count: u32,
) -> Code {
    // SAFETY: the caller's promise.
    unsafe {
        let send = |(keys, lens, count)| {
            real::memcached_mget_execute_by_key(
                raw,
                group,
                group_len,
                keys,
                lens,
                count,
                visits,
                context,
                visit_count,
            )
        };
        split(
            eligible(raw).filter(|handle| handle.is_binary()),
            Bytes(group, group_len),
            (keys, lens, count),
            &send,
        )
    }
}

unsafe fn split(
    handle: Option<Handle>,
    group: Bytes,
    keys: Keys,
    send: &dyn Fn(Keys) -> Code,
) -> Code {
    let Some(handle) = handle.filter(|_| !keys.0.is_null() && !keys.1.is_null()) else {
        return send(keys);
    };
    // SAFETY: the caller's promise.
    let direct = unsafe {
        match keys {
            (key, len, 1) => get_one(handle, group, Bytes(*key, *len)),
            _ => get_many(handle, group, keys, send),
        }
    };
    direct.unwrap_or_else(|| send(keys))
}
