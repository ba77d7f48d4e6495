//! Single pages that `fork` treats specially.

use std::io;
use std::ptr::{NonNull, null_mut};

use nix::errno::Errno;

const PAGE_BYTES: usize = 4096;

pub(crate) fn map_page(
    protection: i32,
    flags: i32,
    fd: i32,
    advice: i32,
) -> io::Result<NonNull<libc::c_void>> {
    // SAFETY: the kernel picks an unused address.
    let page = unsafe { libc::mmap(null_mut(), PAGE_BYTES, protection, flags, fd, 0) };
    let page = NonNull::new(page)
        .filter(|page| page.as_ptr() != libc::MAP_FAILED)
        .ok_or_else(io::Error::last_os_error)?;
    // SAFETY: the advice concerns only the page just mapped.
    Errno::result(unsafe { libc::madvise(page.as_ptr(), PAGE_BYTES, advice) })
        .inspect_err(|_| unmap_page(page))?;
    Ok(page)
}

pub(crate) fn unmap_page(page: NonNull<libc::c_void>) {
    // SAFETY: callers pass a page from `map_page` that they no longer use.
    unsafe { libc::munmap(page.as_ptr(), PAGE_BYTES) };
}
