//! Result codes and messages, and the guard around every call.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};
use std::fmt::Display;
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};

use libkv_client::Error;
use libkv_client::internal::{NoCancel, ThreadState};

/// Codes below 1000 have the names and the numbers of libmemcached's. Later versions may add more.
pub type kv_return_t = c_int;

pub const KV_SUCCESS: kv_return_t = 0;
pub const KV_FAILURE: kv_return_t = 1;
pub const KV_CONNECTION_FAILURE: kv_return_t = 3;
pub const KV_CLIENT_ERROR: kv_return_t = 9;
pub const KV_SERVER_ERROR: kv_return_t = 10;
pub const KV_DATA_EXISTS: kv_return_t = 12;
pub const KV_NOTSTORED: kv_return_t = 14;
pub const KV_NOTFOUND: kv_return_t = 16;
pub const KV_MEMORY_ALLOCATION_FAILURE: kv_return_t = 17;
pub const KV_NOT_SUPPORTED: kv_return_t = 28;
pub const KV_TIMEOUT: kv_return_t = 31;
pub const KV_BAD_KEY_PROVIDED: kv_return_t = 33;
pub const KV_E2BIG: kv_return_t = 37;
pub const KV_INVALID_ARGUMENTS: kv_return_t = 38;
pub const KV_AUTH_FAILURE: kv_return_t = 41;
pub const KV_IN_PROGRESS: kv_return_t = 46;
pub const KV_SERVER_MEMORY_ALLOCATION_FAILURE: kv_return_t = 48;
pub const KV_BUFFER_TOO_SMALL: kv_return_t = 1000;
pub const KV_INTERRUPTED: kv_return_t = 1001;
pub const KV_BACKUP_FAILURE: kv_return_t = 1002;
pub const KV_NOT_DURABLE: kv_return_t = 1003;
pub const KV_COMPUTE_FAILED: kv_return_t = 1004;

fn meaning(code: kv_return_t) -> &'static CStr {
    match code {
        KV_SUCCESS => c"success",
        KV_FAILURE => c"a system call failed, or libkv has a bug",
        KV_CONNECTION_FAILURE => c"there is no bookkeeper, or its heap cannot be used",
        KV_CLIENT_ERROR => c"the value is not a decimal number below 2^64",
        KV_SERVER_ERROR => c"the heap is damaged",
        KV_DATA_EXISTS => c"the item has changed since its cas token was read",
        KV_NOTSTORED => c"add found an item, or replace, append or prepend found none",
        KV_NOTFOUND => c"there is no such item",
        KV_MEMORY_ALLOCATION_FAILURE => c"this process is out of memory",
        KV_TIMEOUT => c"another process did not let go or answer in time",
        KV_BAD_KEY_PROVIDED => c"a key must have 1 to 250 bytes",
        KV_E2BIG => c"the value is larger than the bookkeeper allows",
        KV_INVALID_ARGUMENTS => c"an argument is null or invalid",
        KV_AUTH_FAILURE => c"the bookkeeper does not allow this user to do that",
        KV_IN_PROGRESS => c"this thread is already inside a call",
        KV_SERVER_MEMORY_ALLOCATION_FAILURE => c"the heap is full",
        KV_BUFFER_TOO_SMALL => c"the value is larger than the buffer",
        KV_INTERRUPTED => c"the bookkeeper went away, and the write may have taken effect",
        KV_NOT_SUPPORTED => c"the bookkeeper keeps no backup",
        KV_BACKUP_FAILURE => c"the write was refused, because the backup fails or lags",
        KV_NOT_DURABLE => c"the write has taken effect in memory, but is not on disk",
        KV_COMPUTE_FAILED => c"the function that computes the value failed",
        _ => c"no such result code",
    }
}

fn code_of(error: &Error) -> kv_return_t {
    match error {
        Error::KeyLength { .. } => KV_BAD_KEY_PROVIDED,
        Error::ValueTooLarge { .. } => KV_E2BIG,
        Error::BufferTooSmall { .. } => KV_BUFFER_TOO_SMALL,
        Error::NotNumeric => KV_CLIENT_ERROR,
        Error::OutOfMemory => KV_SERVER_MEMORY_ALLOCATION_FAILURE,
        Error::LockTimeout(_) | Error::Timeout { .. } | Error::Contended => KV_TIMEOUT,
        Error::NoBookkeeper { .. } | Error::Unusable { .. } => KV_CONNECTION_FAILURE,
        Error::PermissionDenied { .. } | Error::ReadOnly => KV_AUTH_FAILURE,
        Error::Interrupted => KV_INTERRUPTED,
        Error::ProtectedPointer => KV_INVALID_ARGUMENTS,
        Error::Reentered => KV_IN_PROGRESS,
        Error::NoBackup => KV_NOT_SUPPORTED,
        Error::Backup { .. } => KV_BACKUP_FAILURE,
        Error::NotDurable { .. } => KV_NOT_DURABLE,
        Error::Damaged => KV_SERVER_ERROR,
        Error::Io(error) if error.kind() == std::io::ErrorKind::OutOfMemory => {
            KV_MEMORY_ALLOCATION_FAILURE
        }
        _ => KV_FAILURE,
    }
}

/// The C library takes it out of every thread's stack.
const MESSAGE_BYTES: usize = 512;

/// A thread's last result, unless that is a code that says it all.
const WITH_MESSAGE: u32 = u32::MAX;

thread_local! {
    /// It counts only if the last result is [`WITH_MESSAGE`].
    static MESSAGE: Cell<[u8; MESSAGE_BYTES]> = const { Cell::new([0; MESSAGE_BYTES]) };
}

/// Any result but success. Making one sets the thread's message.
pub(crate) struct Failure(kv_return_t);

impl Failure {
    #[inline(always)]
    pub fn plain(code: kv_return_t) -> Self {
        ThreadState::get().last_result.set(code as u32);
        Self(code)
    }

    /// For a code whose message has been set already.
    pub fn check(code: kv_return_t) -> Result<(), Self> {
        if code == KV_SUCCESS { Ok(()) } else { Err(Self(code)) }
    }

    #[inline(always)]
    pub fn code(self) -> kv_return_t {
        self.0
    }

    #[cold]
    pub fn new(code: kv_return_t, message: impl Display) -> Self {
        // In place, since the thread's stack may be tiny.
        MESSAGE.with(|text| {
            // SAFETY: the cell is this thread's, and nothing that is displayed refers into it.
            let text = unsafe { &mut *text.as_ptr() };
            let mut rest = &mut text[..MESSAGE_BYTES - 1];
            let _ = write!(rest, "{message}");
            let end = MESSAGE_BYTES - 1 - rest.len();
            text[end] = 0;
        });
        ThreadState::get().last_result.set(WITH_MESSAGE);
        Self(code)
    }
}

impl From<Error> for Failure {
    #[cold]
    fn from(error: Error) -> Self {
        Self::new(code_of(&error), error)
    }
}

pub(crate) fn if_found<T>(found: Option<T>) -> Result<T, Failure> {
    found.ok_or_else(|| Failure::plain(KV_NOTFOUND))
}

#[inline]
pub(crate) fn require_found(found: bool) -> Result<(), Failure> {
    if found { Ok(()) } else { Err(Failure::plain(KV_NOTFOUND)) }
}

#[inline(always)]
pub(crate) fn guard(work: impl FnOnce() -> Result<(), Failure>) -> kv_return_t {
    let result =
        catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Error::Internal.into()));
    result.err().map_or(KV_SUCCESS, |failure| failure.0)
}

/// For a call that runs the program's callbacks or closes files. Either can be a cancellation point.
pub(crate) fn guard_without_cancel(work: impl FnOnce() -> Result<(), Failure>) -> kv_return_t {
    let _no_cancel = NoCancel::begin();
    guard(work)
}

/// An empty vector that takes this many elements without growing.
pub(crate) fn vector_for<T>(count: usize) -> Result<Vec<T>, Failure> {
    let mut vector = Vec::new();
    vector.try_reserve_exact(count).map_err(|_| Failure::plain(KV_MEMORY_ALLOCATION_FAILURE))?;
    Ok(vector)
}

/// What a code means. The text is static.
#[unsafe(no_mangle)]
pub extern "C" fn kv_strerror(code: kv_return_t) -> *const c_char {
    meaning(code).as_ptr()
}

/// The cause of this thread's last result other than KV_SUCCESS, and its remedy where there is one.
/// The text lasts until the thread's next call.
#[unsafe(no_mangle)]
pub extern "C" fn kv_last_error_message() -> *const c_char {
    match ThreadState::get().last_result.get() {
        WITH_MESSAGE => MESSAGE.with(|message| message.as_ptr().cast()),
        code => kv_strerror(code as kv_return_t),
    }
}
