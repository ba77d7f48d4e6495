//! Loading the system's libmemcached, when we are loaded ourselves.

use std::ffi::{CStr, CString, c_void};
use std::os::unix::ffi::OsStringExt;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr};

use crate::abi::{NO_SERVERS, behavior, flag};
use crate::handle::{Handle, field};
use crate::route;
use crate::settings::{self, Direct, complain};
use crate::symbols::{self, real};

const FOLDERS: [&str; 4] =
    ["/usr/lib/x86_64-linux-gnu", "/usr/lib64", "/usr/lib", "/usr/local/lib"];

/// An export that only a drop-in has.
pub const MARKER: &CStr = c"libkv_dropin";

static LIBRARY: AtomicPtr<c_void> = AtomicPtr::new(null_mut());
static USUAL_MALLOC: AtomicPtr<c_void> = AtomicPtr::new(null_mut());
static UNDERSTOOD: AtomicBool = AtomicBool::new(false);

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = load;

/// Whether handles are laid out as we expect, so that we may work on them.
#[inline]
pub fn is_understood() -> bool {
    UNDERSTOOD.load(Relaxed)
}

/// Whether the program has left the handle's allocator alone.
#[inline]
pub fn is_usual_allocator(handle: Handle) -> bool {
    field!(handle, malloc) as *mut c_void == USUAL_MALLOC.load(Relaxed)
}

/// The handle for `dlsym`, unless the library is missing.
pub fn library() -> Option<*mut c_void> {
    Some(LIBRARY.load(Relaxed)).filter(|library| !library.is_null())
}

extern "C" fn load() {
    settings::read();
    route::prepare();
    let usual = FOLDERS.map(|folder| format!("{folder}/libmemcached.so.11").into());
    let paths = std::env::var_os("KV_LIBMEMCACHED").map_or(usual.into(), |path| vec![path]);
    let mut paths = paths.into_iter().filter_map(|path| CString::new(path.into_vec()).ok());
    let Some(library) = paths.find_map(|path| open(&path)) else {
        symbols::refuse_data_calls();
        return complain(format_args!(
            "the system's libmemcached.so.11 is missing; install it, or set KV_LIBMEMCACHED to its path"
        ));
    };
    LIBRARY.store(library, Relaxed);
    // SAFETY: the library stays loaded, and the layout is checked only with all functions bound.
    let understood = symbols::bind(|name| unsafe { libc::dlsym(library, name.as_ptr()) })
        && unsafe { has_expected_layout() };
    UNDERSTOOD.store(understood, Relaxed);
    if understood || settings::direct() == Direct::Off {
        return;
    }
    let outcome = if settings::direct() >= Direct::Require {
        symbols::refuse_data_calls();
        "KV_DIRECT rules out the socket, so data calls fail"
    } else {
        "all calls use the socket"
    };
    complain(format_args!(
        "the drop-in does not know this system's libmemcached, and {outcome}; \
         install version 1.0.18 or 1.1, or set KV_LIBMEMCACHED to the path of one"
    ));
}

fn open(path: &CStr) -> Option<*mut c_void> {
    // SAFETY: the names are valid, and the libraries' initialisers have no preconditions.
    unsafe {
        // Binding deeply keeps the library's calls to itself away from us. But it would also give it
        // the C library's `malloc`, whose blocks a program with another must not get.
        let c_library = libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
        let has_own_malloc =
            libc::dlsym(c_library, c"malloc".as_ptr()) != libc::malloc as *mut c_void;
        let depth = if has_own_malloc { 0 } else { libc::RTLD_DEEPBIND };
        let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW | libc::RTLD_LOCAL | depth);
        let is_ours = || !libc::dlsym(library, MARKER.as_ptr()).is_null();
        (!library.is_null() && !is_ours()).then_some(library)
    }
}

/// Tells a drop-in from the system's library, and tells `preload.c` whether calls can be direct.
#[unsafe(no_mangle)]
extern "C" fn libkv_dropin() -> bool {
    is_understood()
}

unsafe fn has_expected_layout() -> bool {
    // SAFETY: the handle is ours. Its error entry is followed only once it is known to be one.
    unsafe {
        let raw = real::memcached_create(null_mut());
        let Some(handle) = Handle::new(raw) else { return false };
        real::memcached_behavior_set(raw, behavior::BINARY_PROTOCOL, 1);
        real::memcached_flush(raw, 0);
        let entry = (*raw).errors;
        let as_expected = handle.has(flag::BINARY | flag::REPLY)
            && real::memcached_last_error(raw) == NO_SERVERS
            && real::memcached_last_error_message(raw).addr()
                == entry.addr() + std::mem::offset_of!(crate::abi::ErrorEntry, message)
            && ((*entry).root, (*entry).query_id, (*entry).next, (*entry).code)
                == (raw, (*raw).query_id, null_mut(), NO_SERVERS);
        USUAL_MALLOC.store((*raw).malloc as *mut c_void, Relaxed);
        real::memcached_free(raw);
        as_expected
    }
}
