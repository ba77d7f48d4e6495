//! The two SASL functions that pylibmc calls without linking libsasl2.
//!
//! It counts on libmemcached to bring that library in. We cannot link it, because its soname differs
//! between systems and some have none. So we export the functions ourselves. That catches the calls
//! of other code in the process too, and each caller must still reach the libsasl2 that it was linked with.

use std::arch::naked_asm;
use std::ffi::{CStr, c_int, c_void};
use std::mem::transmute;

use crate::system;

const SASL_OK: c_int = 0;

// Both add their return address as one more argument.

#[unsafe(no_mangle)]
#[unsafe(naked)]
extern "C" fn sasl_client_init() {
    naked_asm!("mov rsi, [rsp]", "jmp {}", sym client_init)
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
extern "C" fn sasl_done() {
    naked_asm!("mov rdi, [rsp]", "jmp {}", sym done)
}

unsafe extern "C-unwind" fn client_init(callbacks: *const c_void, caller: *const c_void) -> c_int {
    type Function = unsafe extern "C-unwind" fn(*const c_void) -> c_int;
    // Without a libsasl2 there is nothing to set up. Setting credentials then fails.
    let Some(found) = find(c"sasl_client_init", caller) else { return SASL_OK };
    // SAFETY: the signature is the header's, and the rest is the caller's promise.
    unsafe { transmute::<*mut c_void, Function>(found)(callbacks) }
}

unsafe extern "C-unwind" fn done(caller: *const c_void) {
    if let Some(found) = find(c"sasl_done", caller) {
        // SAFETY: as above.
        unsafe { transmute::<*mut c_void, unsafe extern "C-unwind" fn()>(found)() }
    }
}

/// Looks among the caller's dependencies, then in the libraries after us, and then among the
/// dependencies of the system's libmemcached.
fn find(name: &CStr, caller: *const c_void) -> Option<*mut c_void> {
    // SAFETY: the caller's library is loaded while it calls us, and so are its dependencies.
    unsafe {
        let open = |file| libc::dlopen(file, libc::RTLD_LAZY | libc::RTLD_NOLOAD);
        let callers = object_at(caller).map(|object| open(object.dli_fname));
        let callers = callers.filter(|library| !library.is_null());
        let scopes = [callers, Some(libc::RTLD_NEXT), system::library()];
        let found = scopes.into_iter().flatten().find_map(|scope| find_in(scope, name));
        if let Some(library) = callers {
            libc::dlclose(library);
        }
        // The program is not to see our failed look-ups.
        libc::dlerror();
        found
    }
}

/// Passes over a drop-in's own function.
unsafe fn find_in(scope: *mut c_void, name: &CStr) -> Option<*mut c_void> {
    // SAFETY: the caller's promise that the scope is a live handle.
    let [found, marker] =
        [name, system::MARKER].map(|name| unsafe { libc::dlsym(scope, name.as_ptr()) });
    let base = |address: *mut c_void| object_at(address).map(|object| object.dli_fbase);
    (!found.is_null() && base(found) != base(marker)).then_some(found)
}

fn object_at(address: *const c_void) -> Option<libc::Dl_info> {
    // SAFETY: zeros are a valid `Dl_info`, and the address is only compared.
    unsafe {
        let mut object = std::mem::zeroed();
        (libc::dladdr(address, &mut object) != 0).then_some(object)
    }
}
