//! The system's allocator, fitted to limits on address space and memory.

use std::alloc::{GlobalAlloc, Layout, System};

use crate::limits::Limit;

#[global_allocator]
static ALLOCATOR: NamingTheLimit = NamingTheLimit;

/// Rust ends the process when an allocation fails, and says nothing of why.
struct NamingTheLimit;

// SAFETY: every call is passed on to `System` unchanged.
unsafe impl GlobalAlloc for NamingTheLimit {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: our caller makes the same promises.
        report_failure(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: our caller makes the same promises.
        report_failure(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: our caller makes the same promises.
        report_failure(unsafe { System.realloc(block, layout, new_size) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: our caller makes the same promises.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Must not allocate.
fn report_failure(block: *mut u8) -> *mut u8 {
    if block.is_null() && Limit::AddressSpace.value().is_some() {
        let message = "kv-bookkeeper: the limit on address space (ulimit -v, RLIMIT_AS) is used \
                       up; raise it, or lower -m\n";
        let _ = nix::unistd::write(std::io::stderr(), message.as_bytes());
    }
    block
}

/// glibc reserves 64 MiB for each thread's arena, which could leave no room for the heaps. Must
/// come before any thread starts.
pub fn spare_address_space() {
    #[cfg(target_env = "gnu")]
    if Limit::AddressSpace.value().is_some() {
        // SAFETY: `mallopt` has no preconditions.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

/// Once glibc has seen a block of up to 32 MiB freed, it keeps such blocks for itself. A backup's
/// files would then take several times their size, of memory that the heaps may need.
pub fn give_large_blocks_back() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` has no preconditions.
    unsafe {
        const LARGE_BYTES: i32 = 4 << 20;
        libc::mallopt(libc::M_MMAP_THRESHOLD, LARGE_BYTES);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 * LARGE_BYTES);
    }
}
