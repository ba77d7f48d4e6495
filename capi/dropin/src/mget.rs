//! Multi-gets. Local items are read at once, and fetched before those of other servers.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::ptr::{null, null_mut};

use libkv_client::Client;
use scopeguard::defer;

use crate::abi::{
    self, Bytes, Code, Context, Fetched, Memcached, SOME_ERRORS, SUCCESS, Text, Visit, flag, tell,
};
use crate::call::{eligible, guard, ordinary_key, refuse, report, way};
use crate::cancel::act_if_cancelled;
use crate::get::{Copy, UNDECRYPTABLE, needs_decrypting};
use crate::handle::Handle;
use crate::queue::{self, Entry, Queue};
use crate::route::Way;
use crate::symbols::real;

/// `send` passes the keys of other servers to the system's library.
unsafe fn mget(
    handle: Handle,
    group: Bytes,
    (keys, lens, count): (*const Text, *const usize, usize),
    send: impl FnOnce(&[Text], &[usize]) -> Code,
) -> Option<Code> {
    act_if_cancelled();
    if keys.is_null() || lens.is_null() {
        return None;
    }
    // SAFETY: the caller's promise.
    let group = unsafe { group.get() }.filter(|group| !group.is_empty());
    let (prefix, mut others) = (handle.prefix(), (Vec::new(), Vec::new()));
    let (mut local, mut last) = (Vec::<(&Client, Vec<&[u8]>)>::new(), None);
    for index in 0..count {
        // SAFETY: the caller's promise.
        let key =
            unsafe { ordinary_key(handle, Bytes(*keys.add(index), *lens.add(index)), prefix) }?;
        let server = handle.server_for(group.unwrap_or(key))?;
        let known = last.filter(|&(same, _)| same == server);
        let is_noted = match last.insert(known.unwrap_or_else(|| (server, way(handle, server)))).1 {
            Way::Heap(heap) => {
                match local.iter_mut().find(|(client, _)| std::ptr::eq(*client, heap.client)) {
                    Some((_, keys)) => try_push(keys, key),
                    None => try_push(&mut local, (heap.client, vec![key])),
                }
            }
            Way::Socket => {
                try_push(&mut others.0, key.as_ptr().cast()) && try_push(&mut others.1, key.len())
            }
            Way::Denied(reason) => return Some(refuse(handle, reason)),
        };
        if !is_noted {
            return Some(abi::MEMORY_ALLOCATION_FAILURE);
        }
    }
    local.first()?;
    let mut code = SUCCESS;
    if others.0.is_empty() {
        handle.begin_call();
        handle.begin_read();
    } else if !abi::is_success(send(&others.0, &others.1)) && handle.is_binary() {
        // In the text protocol, the library is content with reaching any server.
        code = SOME_ERRORS;
    }
    let queued = guard(handle, || {
        let mut queue = Queue::new(handle.is_binary() || handle.has(flag::SUPPORT_CAS));
        for (client, keys) in local {
            if let Err(error) = read(client, prefix, &keys, &mut queue) {
                return report(handle, error);
            }
        }
        queue.hand_to(handle)
    });
    Some(if queued == SUCCESS { code } else { queued })
}

fn read(
    client: &Client,
    prefix: &[u8],
    keys: &[&[u8]],
    queue: &mut Queue,
) -> libkv_client::Result<()> {
    let mut scratch = Vec::new();
    if prefix.is_empty() {
        return client
            .get_each(keys, &mut scratch, |at, value, meta| queue.push(keys[at], value, meta));
    }
    // A few at a time, so that the copies take little memory.
    for keys in keys.chunks(64) {
        let whole: Vec<_> = keys.iter().map(|key| [prefix, key].concat()).collect();
        client
            .get_each(&whole, &mut scratch, |at, value, meta| queue.push(keys[at], value, meta))?;
    }
    Ok(())
}

/// As `Vec::push`, which would end the program if memory ran out.
fn try_push<T>(list: &mut Vec<T>, item: T) -> bool {
    let has_room = list.try_reserve(1).is_ok();
    if has_room {
        list.push(item);
    }
    has_room
}

/// Gives `consume` the next local item as the program is to see it. `None` if there is none.
fn next<T>(
    handle: Handle,
    consume: impl FnOnce(Entry<'_>) -> Result<T, Code>,
) -> Option<Result<T, Code>> {
    let entry = queue::pop(handle)?;
    if !needs_decrypting(handle, entry.value.len()) {
        return Some(consume(entry));
    }
    Some(match handle.transform(entry.value, false) {
        Some(value) => consume(Entry { value: &value, ..entry }),
        None => Err(handle.fail(abi::FAILURE, UNDECRYPTABLE)),
    })
}

unsafe fn fill(result: *mut Fetched, entry: &Entry<'_>) -> Result<(), Code> {
    // SAFETY: the caller's promise that the result is live. A key has 250 bytes at most.
    unsafe {
        real::memcached_result_reset(result);
        // Programs count on a zero after the value, and on a pointer even to an empty one.
        for part in [entry.value, &[0]] {
            let code = real::memcached_result_set_value(result, part.as_ptr().cast(), part.len());
            if code != SUCCESS {
                return Err(abi::MEMORY_ALLOCATION_FAILURE);
            }
        }
        let result = &mut *result;
        result.value_end = result.value_end.sub(1);
        result.key[..entry.key.len()].copy_from_slice(entry.key);
        result.key[entry.key.len()] = 0;
        (result.key_len, result.flags, result.cas) = (entry.key.len(), entry.flags, entry.cas);
        result.count += 1;
    }
    Ok(())
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_mget(
    raw: *mut Memcached,
    keys: *const Text,
    lens: *const usize,
    count: usize,
) -> Code {
    // SAFETY: the caller's promise.
    unsafe { memcached_mget_by_key(raw, null(), 0, keys, lens, count) }
}

#[unsafe(no_mangle)]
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
        let send = |keys, lens, count| {
            real::memcached_mget_by_key(raw, group, group_len, keys, lens, count)
        };
        split(eligible(raw), Bytes(group, group_len), (keys, lens, count), send)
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
        let send = |keys, lens, count| {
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
            send,
        )
    }
}

unsafe fn split(
    handle: Option<Handle>,
    group: Bytes,
    keys: (*const Text, *const usize, usize),
    send: impl Fn(*const Text, *const usize, usize) -> Code,
) -> Code {
    let send_some = |keys: &[Text], lens: &[usize]| send(keys.as_ptr(), lens.as_ptr(), keys.len());
    // SAFETY: the caller's promise.
    let direct = handle.and_then(|handle| unsafe { mget(handle, group, keys, send_some) });
    direct.unwrap_or_else(|| send(keys.0, keys.1, keys.2))
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_fetch(
    raw: *mut Memcached,
    key: *mut c_char,
    key_len: *mut usize,
    len: *mut usize,
    flags: *mut u32,
    code: *mut Code,
) -> *mut c_char {
    // SAFETY: the caller's promise, which includes room for any key.
    unsafe {
        let direct = eligible(raw).and_then(|handle| {
            next(handle, |entry| {
                if !key.is_null() {
                    key.copy_from_nonoverlapping(entry.key.as_ptr().cast(), entry.key.len());
                    tell(key_len, entry.key.len());
                }
                (*handle.own_result()).count += 1;
                Copy::of(handle, entry.value, entry.flags)
            })
        });
        let Some(copy) = direct else {
            return real::memcached_fetch(raw, key, key_len, len, flags, code);
        };
        tell(code, *copy.as_ref().err().unwrap_or(&SUCCESS));
        copy.unwrap_or(Copy::NONE).hand_over(len, flags)
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_fetch_result(
    raw: *mut Memcached,
    given: *mut Fetched,
    code: *mut Code,
) -> *mut Fetched {
    // SAFETY: the caller's promise.
    unsafe {
        let direct =
            eligible(raw).filter(|handle| handle.own_result() != given).and_then(|handle| {
                next(handle, |entry| {
                    let result = if given.is_null() {
                        real::memcached_result_create(raw, given)
                    } else {
                        given
                    };
                    if result.is_null() {
                        return Err(abi::MEMORY_ALLOCATION_FAILURE);
                    }
                    fill(result, &entry).map(|()| result).inspect_err(|_| {
                        real::memcached_result_free(if given.is_null() {
                            result
                        } else {
                            null_mut()
                        });
                    })
                })
            });
        let Some(result) = direct else { return real::memcached_fetch_result(raw, given, code) };
        tell(code, result.err().unwrap_or(SUCCESS));
        result.unwrap_or(null_mut())
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn memcached_fetch_execute(
    raw: *mut Memcached,
    visits: *const Visit,
    context: Context,
    count: u32,
) -> Code {
    // SAFETY: the caller's promise. The result is made before it is used, and freed after.
    unsafe {
        let (mut room, mut failed) = (MaybeUninit::uninit(), false);
        if let Some(handle) = eligible(raw) {
            let result = real::memcached_result_create(raw, room.as_mut_ptr());
            defer!(real::memcached_result_free(result));
            while let Some(filled) = next(handle, |entry| fill(result, &entry)) {
                (*handle.own_result()).count += 1;
                let mut codes =
                    (0..count as usize).map(|index| (*visits.add(index))(raw, result, context));
                let failure = filled.err().or_else(|| codes.find(|&code| !abi::is_success(code)));
                failed |= failure
                    .map(|code| handle.fail(code, "a fetched item was not accepted"))
                    .is_some();
            }
        }
        let code = real::memcached_fetch_execute(raw, visits, context, count);
        if failed { SOME_ERRORS } else { code }
    }
}
