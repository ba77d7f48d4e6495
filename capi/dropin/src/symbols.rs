//! The system library's functions: those that we only pass on, and those that we call.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use libc::time_t;

use crate::abi::{
    CONNECTION_FAILURE, Code, Context, Fetched, Hashkit, Instance, Memcached, Text, Visit,
    VisitStat, tell,
};

/// Stands in for every function if there is no system library. No handle can be made then.
extern "C-unwind" fn nothing() -> usize {
    0
}

const fn c_name(name: &str) -> &CStr {
    match CStr::from_bytes_with_nul(name.as_bytes()) {
        Ok(name) => name,
        Err(_) => panic!("a name ends with its only zero"),
    }
}

macro_rules! addresses {
    ($table:ident: $($name:ident)*) => {
        #[allow(non_upper_case_globals)]
        mod $table {
            use super::*;

            $(pub static $name: AtomicPtr<c_void> = AtomicPtr::new(nothing as *mut c_void);)*

            pub static ALL: &[(&CStr, &AtomicPtr<c_void>)] = &[$((c_name(concat!(stringify!($name), "\0")), &$name),)*];
        }
    };
}

macro_rules! pass_on {
    ($($name:ident)*; $($changer:ident)*) => {
        addresses!(passed: $($name)* $($changer)*);
        $(
            #[unsafe(no_mangle)]
            #[unsafe(naked)]
            extern "C" fn $name() {
                std::arch::naked_asm!("jmp [rip + {}]", sym passed::$name)
            }
        )*
        $(
            #[unsafe(no_mangle)]
            #[unsafe(naked)]
            extern "C" fn $changer() {
                std::arch::naked_asm!(
                    "lock inc qword ptr [rip + {}]",
                    "jmp [rip + {}]",
                    sym crate::route::LIST_CHANGES,
                    sym passed::$changer,
                )
            }
        )*
    };
}

macro_rules! call {
    ($($($name:ident)+: $arguments:tt -> $result:ty;)*) => {
        addresses!(called: $($($name)+)*);

        /// Calls into the system library.
        #[allow(clippy::too_many_arguments)]
        pub mod real {
            use super::*;

            $($(call!(@one $name $arguments $result);)+)*
        }
    };
    (@one $name:ident ($($argument:ident: $type:ty),*) $result:ty) => {
        #[inline]
        pub unsafe fn $name($($argument: $type),*) -> $result {
            type Function = unsafe extern "C-unwind" fn($($type),*) -> $result;
            // SAFETY: the signature is the header's, and the rest is the caller's promise.
            unsafe { std::mem::transmute::<*mut c_void, Function>(called::$name.load(Relaxed))($($argument),*) }
        }
    };
}

/// Returns whether `find` knew all the functions that a direct call needs.
pub fn bind(find: impl Fn(&CStr) -> *mut c_void) -> bool {
    for (name, address) in passed::ALL.iter().chain(called::ALL) {
        let found = find(name);
        if !found.is_null() {
            address.store(found, Relaxed);
        }
    }
    let mut needed = called::ALL.iter().filter(|(name, _)| !is_hashkits(name));
    needed.all(|(_, address)| is_bound(address))
}

fn is_bound(address: &AtomicPtr<c_void>) -> bool {
    address.load(Relaxed) != nothing as *mut c_void
}

fn is_hashkits(name: &CStr) -> bool {
    name.to_bytes().starts_with(b"hashkit_")
}

/// Version 1.0.18 keeps its cipher to itself.
#[cold]
pub fn has_cipher() -> bool {
    called::ALL.iter().filter(|(name, _)| is_hashkits(name)).all(|(_, address)| is_bound(address))
}

/// Makes every data call fail that we would pass on. It needs no knowledge of the handle.
pub fn refuse_data_calls() {
    extern "C-unwind" fn refuse() -> Code {
        CONNECTION_FAILURE
    }
    unsafe extern "C-unwind" fn refuse_get(
        _handle: Handle,
        _group: Text,
        _group_len: usize,
        _key: Text,
        _key_len: usize,
        len: *mut usize,
        flags: *mut u32,
        code: *mut Code,
    ) -> *mut c_char {
        // SAFETY: the caller's promise.
        unsafe {
            tell(len, 0);
            tell(flags, 0);
            tell(code, CONNECTION_FAILURE);
        }
        std::ptr::null_mut()
    }
    for (name, address) in called::ALL {
        if name.to_bytes().ends_with(b"_by_key") {
            address.store(refuse as *mut c_void, Relaxed);
        }
    }
    called::memcached_flush.store(refuse as *mut c_void, Relaxed);
    called::memcached_get_by_key.store(refuse_get as *mut c_void, Relaxed);
}

pass_on! {
    libmemcached_check_configuration libmemcached_string_behavior libmemcached_string_distribution
    libmemcached_string_hash memcached_analyze memcached_analyze_free memcached_autoeject
    memcached_behavior_get memcached_behavior_get_distribution
    memcached_behavior_get_distribution_hash memcached_behavior_get_key_hash
    memcached_behavior_set_distribution memcached_behavior_set_distribution_hash
    memcached_behavior_set_key_hash memcached_bucket_set memcached_callback_get
    memcached_callback_set memcached_destroy_sasl_auth_data memcached_dump memcached_error
    memcached_error_print memcached_flush_buffers memcached_generate_hash
    memcached_generate_hash_value memcached_get_hashkit memcached_get_memory_allocators
    memcached_get_memory_allocators_context memcached_get_sasl_callbacks memcached_get_user_data
    memcached_instance_next_retry memcached_last_error memcached_last_error_errno
    memcached_last_error_message memcached_lib_version memcached_query_id
    memcached_reset_last_disconnected_server memcached_result_cas memcached_result_create
    memcached_result_flags memcached_result_free memcached_result_key_length
    memcached_result_key_value memcached_result_length memcached_result_reset
    memcached_result_set_expiration memcached_result_set_flags memcached_result_set_value
    memcached_result_take_value memcached_result_value memcached_server_by_key
    memcached_server_count memcached_server_cursor memcached_server_error
    memcached_server_error_reset memcached_server_error_return memcached_server_free
    memcached_server_get_last_disconnect memcached_server_instance_by_position
    memcached_server_list_append memcached_server_list_append_with_weight
    memcached_server_list_count memcached_server_list_free memcached_server_major_version
    memcached_server_micro_version memcached_server_minor_version memcached_server_name
    memcached_server_port memcached_server_response_count memcached_server_srcport
    memcached_server_type memcached_servers_parse memcached_set_encoding_key memcached_set_hashkit
    memcached_set_sasl_auth_data memcached_set_sasl_callbacks memcached_set_user_data memcached_stat
    memcached_stat_execute memcached_stat_free memcached_stat_get_keys memcached_stat_get_value
    memcached_stat_servername memcached_strerror memcached_verbosity memcached_version;

    // These can change or free a handle's list of servers.
    memcached_free memcached_push memcached_reset memcached_server_add memcached_server_add_udp
    memcached_server_add_udp_with_weight memcached_server_add_unix_socket
    memcached_server_add_unix_socket_with_weight memcached_server_add_with_weight
    memcached_server_push memcached_servers_reset
}

type Handle = *mut Memcached;

call! {
    memcached_create: (handle: Handle) -> Handle;
    memcached: (options: Text, len: usize) -> Handle;
    memcached_clone: (handle: Handle, source: *const Memcached) -> Handle;
    memcached_free memcached_quit memcached_autoeject: (handle: Handle) -> ();
    memcached_flush_buffers memcached_last_error: (handle: Handle) -> Code;
    memcached_last_error_message: (handle: Handle) -> Text;
    memcached_strerror: (handle: Handle, code: Code) -> Text;
    memcached_behavior_set: (handle: Handle, behavior: c_int, value: u64) -> Code;
    memcached_callback_get: (handle: Handle, which: c_int, code: *mut Code) -> Text;
    memcached_set_memory_allocators: (
        handle: Handle, malloc: Context, free: Context, realloc: Context, calloc: Context, context: Context
    ) -> Code;
    memcached_generate_hash: (handle: Handle, key: Text, len: usize) -> u32;

    memcached_server_add: (handle: Handle, host: Text, port: u16) -> Code;
    memcached_server_add_unix_socket: (handle: Handle, path: Text) -> Code;
    memcached_server_instance_by_position: (handle: Handle, position: u32) -> *const Instance;
    memcached_server_name: (server: *const Instance) -> Text;
    memcached_server_port: (server: *const Instance) -> u16;
    memcached_server_response_count: (server: *const Instance) -> u32;
    memcached_stat_execute: (handle: Handle, group: Text, visit: VisitStat, context: Context) -> Code;

    memcached_result_create: (handle: Handle, result: *mut Fetched) -> *mut Fetched;
    memcached_result_free: (result: *mut Fetched) -> ();
    memcached_result_take_value: (result: *mut Fetched) -> *mut c_char;

    memcached_get_by_key: (
        handle: Handle, group: Text, group_len: usize, key: Text, key_len: usize,
        value_len: *mut usize, flags: *mut u32, code: *mut Code
    ) -> *mut c_char;
    memcached_mget_by_key: (
        handle: Handle, group: Text, group_len: usize, keys: *const Text, lens: *const usize, count: usize
    ) -> Code;
    memcached_mget_execute_by_key: (
        handle: Handle, group: Text, group_len: usize, keys: *const Text, lens: *const usize, count: usize,
        visits: *const Visit, context: Context, visit_count: u32
    ) -> Code;
    memcached_fetch: (
        handle: Handle, key: *mut c_char, key_len: *mut usize, value_len: *mut usize, flags: *mut u32,
        code: *mut Code
    ) -> *mut c_char;
    memcached_fetch_result: (handle: Handle, result: *mut Fetched, code: *mut Code) -> *mut Fetched;
    memcached_fetch_execute: (handle: Handle, visits: *const Visit, context: Context, count: u32) -> Code;

    memcached_set_by_key memcached_add_by_key memcached_replace_by_key
    memcached_append_by_key memcached_prepend_by_key: (
        handle: Handle, group: Text, group_len: usize, key: Text, key_len: usize,
        value: Text, value_len: usize, expiration: time_t, flags: u32
    ) -> Code;
    memcached_cas_by_key: (
        handle: Handle, group: Text, group_len: usize, key: Text, key_len: usize,
        value: Text, value_len: usize, expiration: time_t, flags: u32, cas: u64
    ) -> Code;
    memcached_delete_by_key memcached_touch_by_key: (
        handle: Handle, group: Text, group_len: usize, key: Text, key_len: usize, expiration: time_t
    ) -> Code;
    memcached_exist_by_key: (handle: Handle, group: Text, group_len: usize, key: Text, key_len: usize) -> Code;
    memcached_increment_by_key memcached_decrement_by_key: (
        handle: Handle, group: Text, group_len: usize, key: Text, key_len: usize, delta: u64, value: *mut u64
    ) -> Code;
    memcached_increment_with_initial_by_key memcached_decrement_with_initial_by_key: (
        handle: Handle, group: Text, group_len: usize, key: Text, key_len: usize,
        delta: u64, initial: u64, expiration: time_t, value: *mut u64
    ) -> Code;
    memcached_flush: (handle: Handle, expiration: time_t) -> Code;

    hashkit_encrypt hashkit_decrypt: (kit: *mut Hashkit, value: Text, len: usize) -> Context;
    hashkit_string_c_str: (string: Context) -> Text;
    hashkit_string_length: (string: Context) -> usize;
    hashkit_string_free: (string: Context) -> ();
}
