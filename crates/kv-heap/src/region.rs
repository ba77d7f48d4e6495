//! Aligned address space, and mapping files into it.

use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::ptr::null_mut;

use rustix::mm::{self, Advice, MapFlags, MremapFlags, ProtFlags};

use crate::page::{Page, mapping_error, must_unlock};

/// Regions start and end on multiples of this, the size of a huge page.
pub const GRANULE_BYTES: usize = 2 << 20;

/// Address space of our own, inaccessible until something is mapped over it.
pub struct Region {
    start: *mut u8,
    len: usize,
}

// SAFETY: a region is only a range of addresses, and hands out no references.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Region {
    pub fn reserve(min_len: usize) -> io::Result<Self> {
        let len = min_len.max(1).next_multiple_of(GRANULE_BYTES);
        let (padded, closed) = (len + GRANULE_BYTES, ProtFlags::empty());
        let raw = if must_unlock()? {
            Page::private(closed)?.unlock_and_grow(padded)?
        } else {
            let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
            // SAFETY: the kernel picks addresses that nothing else uses.
            unsafe { mm::mmap_anonymous(null_mut(), padded, closed, flags) }
                .map_err(|error| mapping_error(error, padded))?
        };
        let before = raw.addr().next_multiple_of(GRANULE_BYTES) - raw.addr();
        // SAFETY: both trimmed ends lie inside the mapping just made.
        unsafe {
            let start = raw.byte_add(before);
            if before > 0 {
                let _ = mm::munmap(raw, before);
            }
            let _ = mm::munmap(start.byte_add(len), GRANULE_BYTES - before);
            Ok(Self { start: start.cast(), len })
        }
    }

    /// Maps the start of a file over a part of the region that nothing uses yet.
    pub(crate) fn map_file(
        &self,
        part: Range<usize>,
        file: BorrowedFd<'_>,
        protection: ProtFlags,
        flags: MapFlags,
    ) -> io::Result<()> {
        assert!(part.end <= self.len);
        let (start, len) = (self.start.wrapping_add(part.start).cast(), part.len());
        // SAFETY: this replaces only address space that the region owns.
        let mapped = unsafe {
            if must_unlock()? {
                let elsewhere = Page::of_file(file, protection, flags)?.unlock_and_grow(len)?;
                mm::mremap_fixed(elsewhere, len, len, MremapFlags::MAYMOVE, start)
                    .inspect_err(|_| _ = mm::munmap(elsewhere, len))
            } else {
                mm::mmap(start, len, protection, flags | MapFlags::FIXED, file, 0)
            }
        };
        mapped.map(drop).map_err(|error| mapping_error(error, len))
    }

    #[inline]
    pub fn start(&self) -> *mut u8 {
        self.start
    }

    #[inline]
    pub fn addresses(&self) -> Range<usize> {
        self.start.addr()..self.start.addr() + self.len
    }

    /// Cached data is bulky and may be secret.
    pub fn exclude_from_core_dumps(&self) -> io::Result<()> {
        // SAFETY: this advice does not change the contents.
        Ok(unsafe { mm::madvise(self.start.cast(), self.len, Advice::LinuxDontDump) }?)
    }

    /// For a region of which little is ever touched.
    pub fn avoid_huge_pages(&self) {
        // SAFETY: as above.
        let _ = unsafe { mm::madvise(self.start.cast(), self.len, Advice::LinuxNoHugepage) };
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and whatever borrowed from it has ended.
        let _ = unsafe { mm::munmap(self.start.cast(), self.len) };
    }
}
