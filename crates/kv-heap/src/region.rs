use std::io;
use std::ops::Range;
use std::ptr::{NonNull, null_mut};

/// Regions start and end on multiples of this, the size of a huge page.
pub const GRANULE_BYTES: usize = 2 << 20;

/// Address space of our own, inaccessible until something is mapped over it.
pub struct Region {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a region is only a range of addresses, and hands out no references.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Region {
    pub fn reserve(min_len: usize) -> io::Result<Self> {
        let len = min_len.max(1).next_multiple_of(GRANULE_BYTES);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: the kernel picks addresses that nothing else uses.
        let raw =
            unsafe { libc::mmap(null_mut(), len + GRANULE_BYTES, libc::PROT_NONE, flags, -1, 0) };
        if raw == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let before = raw.addr().next_multiple_of(GRANULE_BYTES) - raw.addr();
        // SAFETY: both trimmed ends lie inside the mapping just made, which is not null.
        unsafe {
            let start = raw.byte_add(before);
            if before > 0 {
                libc::munmap(raw, before);
            }
            libc::munmap(start.byte_add(len), GRANULE_BYTES - before);
            Ok(Self { start: NonNull::new_unchecked(start.cast()), len })
        }
    }

    #[inline]
    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    pub fn addresses(&self) -> Range<usize> {
        self.start().addr()..self.start().addr() + self.len
    }

    /// Cached data is bulky and may be secret.
    pub fn exclude_from_core_dumps(&self) -> io::Result<()> {
        // SAFETY: this advice does not change the contents.
        let result = unsafe { libc::madvise(self.start().cast(), self.len, libc::MADV_DONTDUMP) };
        nix::errno::Errno::result(result).map(drop).map_err(Into::into)
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and whatever borrowed from it has ended.
        unsafe { libc::munmap(self.start().cast(), self.len) };
    }
}
