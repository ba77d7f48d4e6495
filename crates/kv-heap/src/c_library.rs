//! The few functions of the C library that cache operations call.
//!
//! A tracer, a sanitizer or `faketime` may have wrapped any of them. Their code must not run while
//! the gate is open, and their idea of the time must not reach the heap. So [`prepare`] looks up
//! the C library's own.

use std::ffi::{CStr, c_int, c_void};
use std::mem::transmute;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr};

type Address = AtomicPtr<c_void>;

static MEMCPY: Address = Address::new(libc::memcpy as *mut c_void);
static TIME: Address = Address::new(libc::time as *mut c_void);
static CLOCK_GETTIME: Address = Address::new(libc::clock_gettime as *mut c_void);
static SCHED_GETCPU: Address = Address::new(libc::sched_getcpu as *mut c_void);

/// The compiler calls some functions by itself, to move or compare values. libkv's C libraries are
/// linked with `--wrap=NAME` for each, which sends those calls through a jump that we can redirect.
/// Without that option the jump is never reached.
macro_rules! called_by_compiler {
    ($($name:literal $target:ident)*) => {
        $(std::arch::global_asm!(
            concat!(".weak __real_", $name),
            concat!(".globl __wrap_", $name, ", ", stringify!($target)),
            concat!(".hidden __wrap_", $name, ", ", stringify!($target)),
            ".pushsection .data",
            ".balign 8",
            concat!(stringify!($target), ": .quad __real_", $name),
            ".popsection",
            concat!("__wrap_", $name, ": jmp [rip + ", stringify!($target), "]"),
        );)*

        unsafe extern "C" {
            $(safe static $target: Address;)*
        }

        fn redirect_compiler_calls(redirect: impl Fn(&CStr, &Address)) {
            $(if let Ok(name) = CStr::from_bytes_with_nul(concat!($name, "\0").as_bytes()) {
                redirect(name, &$target);
            })*
        }
    };
}

called_by_compiler! {
    "memcpy" libkv_memcpy_target
    "memmove" libkv_memmove_target
    "memset" libkv_memset_target
    "memcmp" libkv_memcmp_target
    "bcmp" libkv_bcmp_target
}

/// Call before the first cache operation. A statically linked program has no wrappers, and keeps
/// the functions that it was linked with.
pub fn prepare() {
    static IS_PREPARED: AtomicBool = AtomicBool::new(false);
    if IS_PREPARED.load(Relaxed) {
        return;
    }
    // SAFETY: the name is valid, and nothing is loaded.
    let library =
        unsafe { libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
    if !library.is_null() {
        let redirect = |name: &CStr, address: &Address| {
            // SAFETY: the handle and the name are valid.
            let found = unsafe { libc::dlsym(library, name.as_ptr()) };
            if !found.is_null() {
                address.store(found, Relaxed);
            }
        };
        redirect(c"memcpy", &MEMCPY);
        redirect(c"time", &TIME);
        redirect(c"clock_gettime", &CLOCK_GETTIME);
        redirect(c"sched_getcpu", &SCHED_GETCPU);
        redirect_compiler_calls(redirect);
    }
    IS_PREPARED.store(true, Relaxed);
}

/// `memcpy`, which is assembly tuned to this CPU. The compiler does not recognise the call, so it
/// does not assume that nobody else writes the bytes.
///
/// # Safety
/// Both ranges must be mapped and disjoint.
#[inline(always)]
pub(crate) unsafe fn racy_copy(to: *mut u8, from: *const u8, len: usize) {
    type Function = unsafe extern "C" fn(*mut u8, *const u8, usize) -> *mut u8;
    // SAFETY: that is its signature, and the rest is the caller's promise.
    unsafe { transmute::<*mut c_void, Function>(MEMCPY.load(Relaxed))(to, from, len) };
}

#[inline(always)]
pub(crate) fn time() -> i64 {
    type Function = unsafe extern "C" fn(*mut i64) -> i64;
    // SAFETY: that is its signature, and null asks for the return value alone.
    unsafe { transmute::<*mut c_void, Function>(TIME.load(Relaxed))(std::ptr::null_mut()) }
}

#[inline(always)]
pub(crate) fn clock_gettime(clock: libc::clockid_t) -> libc::timespec {
    type Function = unsafe extern "C" fn(libc::clockid_t, &mut libc::timespec) -> c_int;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: that is its signature.
    unsafe { transmute::<*mut c_void, Function>(CLOCK_GETTIME.load(Relaxed))(clock, &mut time) };
    time
}

#[inline(always)]
pub(crate) fn sched_getcpu() -> c_int {
    // SAFETY: that is its signature.
    unsafe { transmute::<*mut c_void, extern "C" fn() -> c_int>(SCHED_GETCPU.load(Relaxed))() }
}
