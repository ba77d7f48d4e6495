//! Reading a handle's settings, and keeping its state as the system's library would.

use std::ffi::{CStr, c_void};
use std::fmt::Display;
use std::io::Write;
use std::ptr::null_mut;

use libkv_client::Expiry;

use crate::abi::{Code, ErrorEntry, Instance, Memcached, flag};
use crate::result::Place;
use crate::symbols::real;

/// A live `memcached_st` that only this thread is using.
#[derive(Clone, Copy)]
pub struct Handle(*mut Memcached);

macro_rules! field {
    ($handle:expr, $($field:ident).+) => {
        // SAFETY: a handle is live.
        unsafe { (*$handle.raw()).$($field).+ }
    };
}
pub(crate) use field;

impl Handle {
    #[inline]
    pub unsafe fn new(raw: *mut Memcached) -> Option<Self> {
        (!raw.is_null()).then_some(Self(raw))
    }

    #[inline]
    pub fn raw(self) -> *mut Memcached {
        self.0
    }

    #[inline]
    pub fn has(self, flags: u32) -> bool {
        u32::from(u16::from_le_bytes(field!(self, flags))) & flags == flags
    }

    #[inline]
    pub fn has_any(self, flags: u32) -> bool {
        u32::from(u16::from_le_bytes(field!(self, flags))) & flags != 0
    }

    pub fn is_binary(self) -> bool {
        self.has(flag::BINARY)
    }

    pub fn is_encrypted(self) -> bool {
        !field!(self, hashkit.key).is_null()
    }

    /// The binary protocol carries 32 bits without a sign.
    #[inline]
    pub fn expiry(self, expiration: libc::time_t) -> Expiry {
        if self.is_binary() {
            Expiry::from_memcached((expiration as u32).into())
        } else {
            Expiry::from_memcached_text(expiration)
        }
    }

    /// The result that the library uses for calls that bring none.
    #[inline]
    pub fn own_result(self) -> Place {
        // SAFETY: a handle is live.
        unsafe { Place::new(&raw mut (*self.0).result) }
    }

    pub fn servers(self) -> impl Iterator<Item = *const Instance> {
        // SAFETY: the positions are in range.
        let server = move |position| unsafe {
            real::memcached_server_instance_by_position(self.0, position)
        };
        (0..field!(self, server_count)).map(server)
    }

    /// The library itself decides where a key belongs.
    #[inline]
    pub fn server_for(self, key: &[u8]) -> Option<*const Instance> {
        match field!(self, server_count) {
            0 => None,
            1 => Some(field!(self, servers)),
            // SAFETY: a handle is live, and the library's own position is in range.
            _ => unsafe {
                real::memcached_autoeject(self.0);
                let position =
                    real::memcached_generate_hash(self.0, key.as_ptr().cast(), key.len());
                Some(real::memcached_server_instance_by_position(self.0, position))
            },
        }
    }

    /// It lasts until the program sets another.
    #[inline]
    pub fn prefix<'a>(self) -> &'a [u8] {
        if field!(self, namespace).is_null() {
            return &[];
        }
        // SAFETY: a handle is live, and callback 0 is its prefix, as a C string.
        unsafe {
            let prefix = real::memcached_callback_get(self.0, 0, &mut 0);
            if prefix.is_null() { &[] } else { CStr::from_ptr(prefix).to_bytes() }
        }
    }

    #[inline]
    pub fn allocate(self, bytes: usize) -> *mut c_void {
        // SAFETY: a handle always has allocators.
        unsafe { ((*self.0).malloc)(self.0, bytes, (*self.0).allocator_context) }
    }

    pub unsafe fn reallocate(self, block: *mut c_void, bytes: usize) -> *mut c_void {
        // SAFETY: as above, and the caller's promise that the block is theirs or null.
        unsafe { ((*self.0).realloc)(self.0, block, bytes, (*self.0).allocator_context) }
    }

    pub unsafe fn release(self, block: *mut c_void) {
        // SAFETY: as above, and the caller's promise that the block is theirs.
        unsafe { ((*self.0).free)(self.0, block, (*self.0).allocator_context) }
    }

    /// Forgets the last call's errors. Items that wait to be fetched stay, as they would on a socket.
    #[inline]
    pub fn begin_call(self) {
        self.count_call();
        if !field!(self, errors).is_null() {
            self.forget_errors();
        }
    }

    #[inline]
    pub fn count_call(self) {
        // SAFETY: a handle is live.
        unsafe { (*self.0).query_id += 1 };
    }

    #[cold]
    fn forget_errors(self) {
        // SAFETY: a handle is live, and its error entries came from its allocator.
        unsafe {
            while let Some(entry) = (*self.0).errors.as_mut() {
                (*self.0).errors = entry.next;
                self.release(std::ptr::from_mut(entry).cast());
            }
        }
    }

    /// Before a read, the library sends what it has buffered and drops replies that nobody fetched.
    #[inline]
    pub fn begin_read(self) {
        self.own_result().reset();
        if field!(self, server_count) != 1 {
            self.drop_replies();
        }
    }

    #[inline(never)]
    fn drop_replies(self) {
        // SAFETY: a handle is live, and so are its servers.
        let owed_by = |server| unsafe { real::memcached_server_response_count(server) };
        let owed = || self.servers().map(owed_by).sum::<u32>();
        if owed() == 0 {
            return;
        }
        // SAFETY: a handle is live.
        unsafe {
            real::memcached_flush_buffers(self.0);
            let (mut before, count) = (u32::MAX, (*self.0).result.count);
            while (1..before).contains(&owed()) {
                before = owed();
                while !real::memcached_fetch_result(self.0, self.own_result().raw(), null_mut())
                    .is_null()
                {}
            }
            (*self.0).result.count = count;
        }
    }

    /// Makes this the last error, and returns its code.
    #[cold]
    pub fn fail(self, code: Code, cause: impl Display) -> Code {
        let entry = self.allocate(size_of::<ErrorEntry>()).cast::<ErrorEntry>();
        if entry.is_null() {
            return code;
        }
        // SAFETY: a handle is live, the block fits an entry, and every code has a static name.
        unsafe {
            let name = CStr::from_ptr(real::memcached_strerror(self.0, code)).to_string_lossy();
            let (query_id, next) = ((*self.0).query_id, (*self.0).errors);
            entry.write(ErrorEntry {
                root: self.0,
                query_id,
                next,
                code,
                errno: 0,
                len: 0,
                message: [0; 2048],
            });
            let _ = write!(&mut (&mut (*entry).message)[..2047], "({:p}) {name}, {cause}", self.0);
            (*entry).len = libc::strlen((&raw const (*entry).message).cast());
            (*self.0).errors = entry;
        }
        code
    }

    /// Encrypts or decrypts with the handle's encoding key.
    pub fn transform(self, value: &[u8], encrypt: bool) -> Option<Vec<u8>> {
        let work = if encrypt { real::hashkit_encrypt } else { real::hashkit_decrypt };
        // SAFETY: a handle is live, and the string is ours until we free it.
        unsafe {
            let string = work(&raw mut (*self.0).hashkit, value.as_ptr().cast(), value.len());
            if string.is_null() {
                return None;
            }
            let bytes = crate::abi::Bytes(
                real::hashkit_string_c_str(string),
                real::hashkit_string_length(string),
            );
            let copy = bytes.get().and_then(try_to_vec);
            real::hashkit_string_free(string);
            copy
        }
    }
}

/// As `to_vec`, which would end the program if memory ran out.
fn try_to_vec(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut copy = Vec::new();
    copy.try_reserve_exact(bytes.len()).ok()?;
    copy.extend_from_slice(bytes);
    Some(copy)
}
