//! `set`, `add`, `replace`, `append`, `prepend` and `cas`.

use libc::time_t;
use libkv_client::{Error, Expiry, Result, Stored, Write};

use crate::abi::{self, BUFFERED, Bytes, Code, Memcached, SUCCESS, Text, flag};
use crate::call::{eligible, report, shortcut, take};
use crate::handle::Handle;
use crate::symbols::real;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verb {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Cas(u64),
}

#[inline(always)]
unsafe fn store(
    raw: *mut Memcached,
    verb: Verb,
    [group, key, value]: [Bytes; 3],
    expiration: time_t,
    flags: u32,
) -> Option<Code> {
    // SAFETY: the caller's promise.
    let (handle, plain) = unsafe { (eligible(raw)?, value.get()?) };
    let how = match verb {
        Verb::Append | Verb::Prepend if handle.is_encrypted() => return None,
        Verb::Set => Write::set(),
        Verb::Add => Write::add(),
        Verb::Replace => Write::replace(),
        Verb::Append => Write::append(),
        Verb::Prepend => Write::prepend(),
        Verb::Cas(0) if handle.is_binary() => Write::replace(),
        Verb::Cas(token) => Write::set().cas(token),
    };
    let work = |client: &libkv_client::Client, key: &[u8]| {
        let mut encrypted = None;
        if handle.is_encrypted() {
            encrypted = handle.transform(plain, true);
            if encrypted.is_none() {
                return handle.fail(abi::FAILURE, "the value cannot be encrypted");
            }
        }
        let value = encrypted.as_deref().unwrap_or(plain);
        let result = client.store(key, value, how.flags(flags).expiry(handle.expiry(expiration)));
        code_of(handle, verb, value.len(), result)
    };
    // SAFETY: the caller's promise.
    unsafe { take(handle, group, key, work) }
}

#[inline(always)]
fn code_of(handle: Handle, verb: Verb, value_len: usize, result: Result<Stored>) -> Code {
    let (binary, replies) = (handle.is_binary(), handle.has(flag::REPLY));
    match (result, verb) {
        // These writes are done already, but the program expects the same codes as ever.
        (_, Verb::Set) if handle.has(flag::BUFFER) && (binary || replies) => BUFFERED,
        _ if !replies => SUCCESS,
        (Ok(Stored::Yes(_)), _) => SUCCESS,
        (_, Verb::Cas(0)) if !binary => abi::ERROR,
        (Ok(Stored::Changed), _) => abi::DATA_EXISTS,
        (Ok(Stored::NotFound), _) => abi::NOTFOUND,
        (Ok(_), Verb::Add) if binary => abi::DATA_EXISTS,
        (Ok(_), Verb::Replace | Verb::Cas(_)) if binary => abi::NOTFOUND,
        (Ok(_), _) => abi::NOTSTORED,
        (Err(Error::ValueTooLarge { len, .. }), _) if len != value_len => abi::NOTSTORED,
        (Err(error), _) => report(handle, error),
    }
}

/// `None` leaves the call to [`store`].
#[inline(always)]
unsafe fn set_by_shortcut(
    raw: *mut Memcached,
    [key, value]: [Bytes; 2],
    expiration: time_t,
    flags: u32,
) -> Option<Code> {
    // SAFETY: the caller's promise.
    let (value, (handle, client, key)) = unsafe { (value.get()?, shortcut(raw, key)?) };
    let expiry = if expiration == 0 { Expiry::Never } else { handle.expiry(expiration) };
    Some(match client.store(key, value, Write::set().flags(flags).expiry(expiry)) {
        Ok(Stored::Yes(_)) => SUCCESS,
        result => code_of(handle, Verb::Set, value.len(), result),
    })
}

macro_rules! exports {
    ($($name:ident $by_key:ident ($($cas:ident)?) $verb:expr;)*) => {$(
        #[unsafe(no_mangle)]
        pub unsafe extern "C-unwind" fn $name(
            raw: *mut Memcached, key: Text, key_len: usize, value: Text, value_len: usize,
            expiration: time_t, flags: u32, $($cas: u64)?
        ) -> Code {
            // SAFETY: the caller's promise.
            unsafe {
                let texts = [Bytes(key, key_len), Bytes(value, value_len)];
                if $verb == Verb::Set && let Some(code) = set_by_shortcut(raw, texts, expiration, flags) {
                    return code;
                }
                $by_key(raw, key, key_len, key, key_len, value, value_len, expiration, flags, $($cas)?)
            }
        }

        #[unsafe(no_mangle)]
        #[inline(never)]
        pub unsafe extern "C-unwind" fn $by_key(
            raw: *mut Memcached, group: Text, group_len: usize, key: Text, key_len: usize,
            value: Text, value_len: usize, expiration: time_t, flags: u32, $($cas: u64)?
        ) -> Code {
            let texts = [Bytes(group, group_len), Bytes(key, key_len), Bytes(value, value_len)];
            // SAFETY: the caller's promise.
            unsafe {
                store(raw, $verb, texts, expiration, flags).unwrap_or_else(|| {
                    real::$by_key(raw, group, group_len, key, key_len, value, value_len, expiration, flags, $($cas)?)
                })
            }
        }
    )*};
}

exports! {
    memcached_set memcached_set_by_key () Verb::Set;
    memcached_add memcached_add_by_key () Verb::Add;
    memcached_replace memcached_replace_by_key () Verb::Replace;
    memcached_append memcached_append_by_key () Verb::Append;
    memcached_prepend memcached_prepend_by_key () Verb::Prepend;
    memcached_cas memcached_cas_by_key (cas) Verb::Cas(cas);
}
