//! Single pages. Large mappings start as one too if the program has called `mlockall`.

use std::ffi::c_void;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::BorrowedFd;
use std::ptr::null_mut;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use rustix::param::page_size;
use rustix::process::{Resource, getrlimit};

use crate::syscall::because;

static KEEPS_LOCKED: AtomicBool = AtomicBool::new(false);

/// Lets `mlockall` apply to heaps that are mapped from now on, which is what the bookkeeper's `-k`
/// is for. Otherwise they are exempt: a client has no business pinning a whole heap.
pub fn keep_mappings_locked() {
    KEEPS_LOCKED.store(true, Relaxed);
}

/// Whether `mlockall` would lock, fill and count a mapping that is to be exempt.
pub(crate) fn must_unlock() -> io::Result<bool> {
    // The kernel refuses this advice for a locked page, and has no other way to ask.
    let is_locked = Page::private(ProtFlags::empty())?.advise(Advice::LinuxDontNeed).is_err();
    Ok(is_locked && !KEEPS_LOCKED.load(Relaxed))
}

/// Names the limit that a mapping has met.
pub(crate) fn mapping_error(error: Errno, bytes: usize) -> io::Error {
    let cause = match (error, getrlimit(Resource::As).current) {
        (Errno::NOMEM, Some(limit)) => {
            format!(" within the {} KiB of RLIMIT_AS (ulimit -v)", limit >> 10)
        }
        (Errno::AGAIN, _) => " within RLIMIT_MEMLOCK (ulimit -l)".into(),
        _ => String::new(),
    };
    because(&format!("cannot map {} KiB{cause}", bytes >> 10), error)
}

/// Unmapped when dropped.
pub(crate) struct Page(*mut c_void);

// SAFETY: a page is only an address, and hands out no references.
unsafe impl Send for Page {}
// SAFETY: as above.
unsafe impl Sync for Page {}

impl Page {
    pub fn private(protection: ProtFlags) -> io::Result<Self> {
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel picks an unused address.
        let page = unsafe { mm::mmap_anonymous(null_mut(), page_size(), protection, flags) };
        page.map(Self).map_err(|error| mapping_error(error, page_size()))
    }

    pub fn of_file(
        file: BorrowedFd<'_>,
        protection: ProtFlags,
        flags: MapFlags,
    ) -> io::Result<Self> {
        // SAFETY: the kernel picks an unused address.
        let page = unsafe { mm::mmap(null_mut(), page_size(), protection, flags, file, 0) };
        page.map(Self).map_err(|error| mapping_error(error, page_size()))
    }

    #[inline]
    pub fn start(&self) -> *mut c_void {
        self.0
    }

    pub fn advise(&self, advice: Advice) -> io::Result<()> {
        // SAFETY: the advice concerns only our page.
        Ok(unsafe { mm::madvise(self.0, page_size(), advice) }?)
    }

    /// Unlocks the page and makes it the start of a mapping of `len` bytes, which the caller must
    /// unmap. Unlike a new mapping, one that grows is not subject to `mlockall`.
    pub fn unlock_and_grow(self, len: usize) -> io::Result<*mut c_void> {
        // SAFETY: the page is ours, and nothing refers to it.
        let grown = unsafe {
            mm::munlock(self.0, page_size())?;
            mm::mremap(self.0, page_size(), len, mm::MremapFlags::MAYMOVE)
        };
        let start = grown.map_err(|error| mapping_error(error, len))?;
        let _moved = ManuallyDrop::new(self);
        Ok(start)
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        // SAFETY: the page is ours, and whatever borrowed from it has ended.
        let _ = unsafe { mm::munmap(self.0, page_size()) };
    }
}
