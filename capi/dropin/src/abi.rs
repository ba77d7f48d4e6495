//! libmemcached's types on x86-64, as far as we look into them.

use std::ffi::{c_char, c_int, c_void};

pub type Code = c_int;
pub type Text = *const c_char;
pub type Context = *mut c_void;

pub const SUCCESS: Code = 0;
pub const FAILURE: Code = 1;
pub const CONNECTION_FAILURE: Code = 3;
pub const UNKNOWN_READ_FAILURE: Code = 7;
pub const CLIENT_ERROR: Code = 9;
pub const SERVER_ERROR: Code = 10;
pub const ERROR: Code = 11;
pub const DATA_EXISTS: Code = 12;
pub const NOTSTORED: Code = 14;
pub const NOTFOUND: Code = 16;
pub const MEMORY_ALLOCATION_FAILURE: Code = 17;
pub const SOME_ERRORS: Code = 19;
pub const NO_SERVERS: Code = 20;
pub const END: Code = 21;
pub const NOT_SUPPORTED: Code = 28;
pub const TIMEOUT: Code = 31;
pub const BUFFERED: Code = 32;
pub const E2BIG: Code = 37;
pub const INVALID_ARGUMENTS: Code = 38;
pub const SERVER_MEMORY_ALLOCATION_FAILURE: Code = 48;

/// BUFFERED, DELETED, END, ITEM, STAT, STORED and VALUE are successes too.
pub fn is_success(code: Code) -> bool {
    matches!(code, SUCCESS | BUFFERED | 15 | 21..=25)
}

pub mod behavior {
    pub const POLL_TIMEOUT: i32 = 8;
    pub const CONNECT_TIMEOUT: i32 = 14;
    pub const BINARY_PROTOCOL: i32 = 18;

    /// Those that concern only sockets: blocking, buffer sizes, time-outs, failure limits and the like.
    pub fn is_for_networks(behavior: i32) -> bool {
        matches!(behavior, 0 | 1 | 4..=6 | 8 | 14 | 15 | 19..=24 | 27 | 28 | 31..=33 | 35..=37)
    }
}

pub mod flag {
    pub const AUTO_EJECT: u32 = 1;
    pub const BINARY: u32 = 1 << 1;
    pub const BUFFER: u32 = 1 << 2;
    pub const REPLY: u32 = 1 << 5;
    pub const SUPPORT_CAS: u32 = 1 << 7;
    pub const UDP: u32 = 1 << 10;
    pub const VERIFY_KEY: u32 = 1 << 11;
}

/// A pointer and a length, which may be null and anything.
#[derive(Clone, Copy)]
pub struct Bytes(pub Text, pub usize);

impl Bytes {
    /// `None` if it is null and not empty.
    #[inline]
    pub unsafe fn get<'a>(self) -> Option<&'a [u8]> {
        match self {
            Self(_, 0) => Some(&[]),
            Self(start, len) if start.is_null() || len > isize::MAX as usize => None,
            // SAFETY: the caller's promise.
            Self(start, len) => Some(unsafe { std::slice::from_raw_parts(start.cast(), len) }),
        }
    }
}

/// Sets a result that the caller may not have asked for.
#[inline]
pub unsafe fn tell<T>(place: *mut T, value: T) {
    if !place.is_null() {
        // SAFETY: the caller's promise.
        unsafe { place.write(value) };
    }
}

/// `memcached_st`.
#[repr(C)]
pub struct Memcached {
    _state: u8,
    pub flags: [u8; 2],
    _distribution: u32,
    pub hashkit: Hashkit,
    _server_version: u32,
    pub server_count: u32,
    pub servers: *const Instance,
    _last_disconnected: *const Instance,
    _network: [u32; 14],
    _user_data: Context,
    pub query_id: u64,
    pub replicas: u32,
    pub result: Fetched,
    _ketama: [u64; 4],
    _virtual_bucket: Context,
    _calloc: Context,
    pub free: unsafe extern "C-unwind" fn(*const Memcached, *mut c_void, Context),
    pub malloc: unsafe extern "C-unwind" fn(*const Memcached, usize, Context) -> *mut c_void,
    pub realloc:
        unsafe extern "C-unwind" fn(*const Memcached, *mut c_void, usize, Context) -> *mut c_void,
    pub allocator_context: Context,
    _on_clone_and_cleanup: [Context; 2],
    pub on_miss:
        Option<unsafe extern "C-unwind" fn(*const Memcached, Text, usize, *mut Fetched) -> Code>,
    pub on_delete: Option<unsafe extern "C-unwind" fn(*const Memcached, Text, usize) -> Code>,
    _callbacks: Context,
    _sasl: Context,
    _owns_sasl: bool,
    pub errors: *mut ErrorEntry,
    pub namespace: Context,
    _rest: [u64; 4],
}

#[repr(C)]
pub struct Hashkit {
    _functions: [Context; 4],
    _options: [u8; 2],
    pub key: Context,
}

/// `memcached_instance_st`, which is opaque.
pub enum Instance {}

/// `memcached_result_st`.
#[repr(C)]
pub struct Fetched {
    pub flags: u32,
    pub expiration: i64,
    pub key_len: usize,
    pub cas: u64,
    _root: *mut Memcached,
    pub value: Value,
    pub value_root: *mut Memcached,
    _value_options: u8,
    pub number: u64,
    /// How many items it has held since the end of a fetch was last reported.
    pub count: u64,
    pub key: [u8; 251],
    pub options: u8,
}

/// In [`Fetched::options`]: the library has allocated the result, and frees it when a fetch ends.
pub const IS_ALLOCATED: u8 = 1;

/// The start of `memcached_string_st`. Both pointers are null while there is no block.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Value {
    pub end: *mut u8,
    pub start: *mut u8,
    pub capacity: usize,
}

impl Value {
    #[inline]
    pub fn len(self) -> usize {
        self.end.addr().wrapping_sub(self.start.addr())
    }

    #[inline]
    pub unsafe fn bytes<'a>(self) -> &'a [u8] {
        // SAFETY: the caller's promise that the block lasts.
        unsafe { Bytes(self.start.cast(), self.len()).get() }.unwrap_or_default()
    }
}

/// `memcached_error_t`. No header has it, so it is checked when we are loaded.
#[repr(C)]
pub struct ErrorEntry {
    pub root: *mut Memcached,
    pub query_id: u64,
    pub next: *mut ErrorEntry,
    pub code: Code,
    pub errno: c_int,
    pub len: usize,
    pub message: [u8; 2048],
}

pub type Visit = unsafe extern "C-unwind" fn(*const Memcached, *mut Fetched, Context) -> Code;
pub type VisitStat =
    unsafe extern "C-unwind" fn(*const Instance, Text, usize, Text, usize, Context) -> Code;

const _: () = assert!(size_of::<Memcached>() == 696 && size_of::<Fetched>() == 352);
