//! A shared file in memory. An offset outside it is the caller's bug, and panics.

use std::arch::asm;
use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use rustix::mm::{MapFlags, MsyncFlags, ProtFlags};

use crate::page::Page;
use crate::syscall::syscall;
use crate::{Region, Room, Shared, c_library};

const SYNCHRONOUS: MapFlags = MapFlags::SHARED_VALIDATE.union(MapFlags::SYNC);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadOnly,
    ReadWrite,
}

impl Access {
    pub fn protection(self) -> i32 {
        match self {
            Self::ReadOnly => libc::PROT_READ,
            Self::ReadWrite => libc::PROT_READ | libc::PROT_WRITE,
        }
    }
}

/// Clones share the memory. Each has its own copy of the bounds, which saves a load per access.
#[derive(Clone)]
pub struct Mapping {
    start: usize,
    region: Arc<Region>,
    len: usize,
    access: Access,
    is_synchronous: bool,
}

impl Mapping {
    /// Maps the first `len` bytes of a file, aligned so that huge pages can be used.
    pub fn new(file: BorrowedFd<'_>, len: usize, access: Access) -> io::Result<Self> {
        Self::of_files(&[(file, len)], access, false)
    }

    /// Maps several files end to end. With `try_dax`, it asks for `MAP_SYNC` where that exists.
    pub fn of_files(
        files: &[(BorrowedFd<'_>, usize)],
        access: Access,
        try_dax: bool,
    ) -> io::Result<Self> {
        let region = Region::reserve(files.iter().map(|(_, len)| len).sum())?;
        let (mut len, mut is_synchronous) = (0, true);
        for &(file, bytes) in files {
            let is_dax = try_dax && Self::is_dax(file);
            let sharing = if is_dax { SYNCHRONOUS } else { MapFlags::SHARED };
            let protection = ProtFlags::from_bits_retain(access.protection() as u32);
            region.map_file(len..len + bytes, file, protection, sharing)?;
            (len, is_synchronous) = (len + bytes, is_synchronous && is_dax);
        }
        region.exclude_from_core_dumps()?;
        let start = region.start().expose_provenance();
        Ok(Self { start, region: region.into(), len, access, is_synchronous })
    }

    /// Whether the file can be mapped with `MAP_SYNC`. A fixed mapping that failed would leave a
    /// gap in a region, which another thread could take, so this is tried elsewhere first.
    pub fn is_dax(file: BorrowedFd<'_>) -> bool {
        Page::of_file(file, ProtFlags::empty(), SYNCHRONOUS).is_ok()
    }

    /// Whether a store that has left the CPU's caches survives a power cut.
    pub fn is_synchronous(&self) -> bool {
        self.is_synchronous
    }

    /// The place of something that lies in this mapping.
    #[inline(always)]
    pub fn range_of<T: ?Sized>(&self, part: &T) -> Range<usize> {
        let start = std::ptr::from_ref(part).addr() - self.start;
        start..start + size_of_val(part)
    }

    pub fn region(&self) -> &Region {
        &self.region
    }

    pub(crate) fn shared_region(&self) -> Arc<Region> {
        self.region.clone()
    }

    pub fn size(&self) -> usize {
        self.len
    }

    pub fn access(&self) -> Access {
        self.access
    }

    #[inline(always)]
    fn address(&self, offset: usize) -> *mut u8 {
        std::ptr::with_exposed_provenance_mut(self.start.wrapping_add(offset))
    }

    #[inline(always)]
    fn span(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(
            offset.checked_add(len).is_some_and(|end| end <= self.len),
            "offset outside the heap"
        );
        self.address(offset)
    }

    #[inline(always)]
    pub fn at<T: Shared>(&self, offset: usize) -> &T {
        &self.slice(offset, 1)[0]
    }

    #[inline(always)]
    pub fn slice<T: Shared>(&self, offset: usize, count: usize) -> &[T] {
        assert!(offset.is_multiple_of(align_of::<T>()), "misaligned offset");
        let start = self.span(offset, count.saturating_mul(size_of::<T>()));
        // SAFETY: the range is mapped and aligned, and `Shared` types bear any bits and any race.
        unsafe { std::slice::from_raw_parts(start.cast(), count) }
    }

    /// Copies bytes out. They may be torn: the caller validates afterwards.
    #[inline(always)]
    pub fn read(&self, offset: usize, out: &mut [u8]) {
        // SAFETY: both ranges are valid, and no Rust slice lies inside a mapping.
        unsafe { c_library::racy_copy(out.as_mut_ptr(), self.span(offset, out.len()), out.len()) }
    }

    #[inline(always)]
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        // SAFETY: as in `read`.
        unsafe { c_library::racy_copy(self.span(offset, bytes.len()), bytes.as_ptr(), bytes.len()) }
    }

    /// A range that is about to be written in several parts. Its bounds are checked here, once.
    #[inline(always)]
    pub fn room(&self, offset: usize, len: usize) -> Room<'_> {
        // SAFETY: `span` has checked the range, and the room borrows the mapping.
        unsafe { Room::new(self.span(offset, len), len) }
    }

    /// Words at any alignment, possibly torn.
    #[inline(always)]
    pub fn read_words<const N: usize>(&self, offset: usize) -> [u64; N] {
        let start = self.span(offset, 8 * N);
        // SAFETY: `span` checked the range.
        std::array::from_fn(|index| unsafe { racy_load(start.add(8 * index)) })
    }

    /// Whether the bytes at `offset` equal `expected`. Needs eight bytes mapped there.
    #[inline(always)]
    pub fn equals(&self, offset: usize, expected: &[u8]) -> bool {
        let len = expected.len();
        let start = self.span(offset, len.max(8));
        let Some(last) = expected.last_chunk::<8>() else {
            // SAFETY: `span` checked at least eight bytes.
            let found = unsafe { racy_load(start) }.to_le_bytes();
            return expected.iter().zip(found).all(|(&a, b)| a == b);
        };
        // SAFETY: every load lies within the `len` bytes that `span` checked.
        let differs = |at, word| unsafe { racy_load(start.add(at)) } ^ u64::from_le_bytes(word);
        let words = expected.as_chunks::<8>().0;
        let mut difference = differs(len - 8, *last) | differs(0, words[0]);
        if len > 16 {
            difference |= differs(8, words[1]);
            for (index, word) in words.iter().enumerate().skip(2) {
                difference |= differs(index * 8, *word);
            }
        }
        difference == 0
    }

    /// Starts fetching a cache line. Any offset is allowed.
    #[inline(always)]
    pub fn prefetch(&self, offset: usize) {
        let address = self.address(offset);
        // SAFETY: a prefetch never faults and changes nothing.
        unsafe {
            asm!("prefetcht0 [{}]", in(reg) address, options(nostack, readonly, preserves_flags))
        }
    }

    /// The same, and takes the line away from other cores.
    #[inline(always)]
    pub fn prefetch_for_write(&self, offset: usize) {
        let address = self.address(offset);
        // SAFETY: as above. CPUs that lack the instruction ignore it.
        unsafe {
            asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags))
        }
    }

    /// Waits until the range, which starts on a page, is on the file's device.
    pub fn sync(&self, range: Range<usize>) -> io::Result<()> {
        let start = self.span(range.start, range.len());
        // SAFETY: the range is mapped, and keeps its contents.
        Ok(unsafe { rustix::mm::msync(start.cast(), range.len(), MsyncFlags::SYNC) }?)
    }

    /// Makes the pages of a range on tmpfs come from these NUMA nodes, whoever allocates them.
    pub fn bind(&self, range: Range<usize>, nodes: &[usize]) -> io::Result<()> {
        let mut mask = vec![0u64; nodes.iter().max().map_or(1, |last| last / 64 + 1)];
        nodes.iter().for_each(|node| mask[node / 64] |= 1 << (node % 64));
        // The kernel reads one bit fewer than it is told.
        let (start, bits) = (self.span(range.start, range.len()), 64 * mask.len() + 1);
        let (policy, mask) = (libc::MPOL_BIND as usize, mask.as_ptr().expose_provenance());
        // SAFETY: the range is mapped and keeps its contents, and the mask is long enough.
        unsafe { syscall(libc::SYS_mbind, &[start.addr(), range.len(), policy, mask, bits]) }?;
        Ok(())
    }

    /// Asks the kernel to back the range with huge pages, for every process that maps the file.
    pub fn collapse(&self, range: Range<usize>) -> io::Result<()> {
        const MADV_COLLAPSE: usize = 25;
        let start = self.span(range.start, range.len());
        // SAFETY: the range is mapped, and keeps its contents.
        unsafe { syscall(libc::SYS_madvise, &[start.addr(), range.len(), MADV_COLLAPSE]) }?;
        Ok(())
    }
}

/// # Safety
/// Eight bytes must be mapped at `address`.
#[inline(always)]
unsafe fn racy_load(address: *const u8) -> u64 {
    let word;
    // SAFETY: the caller's promise.
    unsafe {
        asm!("mov {}, [{}]", lateout(reg) word, in(reg) address, options(nostack, readonly, preserves_flags));
    }
    word
}
