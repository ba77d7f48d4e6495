//! A shared file in memory. An offset outside it is the caller's bug, and panics.

use std::arch::asm;
use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use rustix::mm::{MapFlags, MsyncFlags, ProtFlags};

use crate::page::Page;
use crate::syscall::syscall;
use crate::{Region, Shared, WINDOW_BYTES, Window, c_library, short};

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
    /// The first offset that is too near the end for a window.
    windows_end: usize,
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
        let windows_end = (len + 1).saturating_sub(WINDOW_BYTES);
        Ok(Self { start, region: region.into(), len, windows_end, access, is_synchronous })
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
        let Some(end) = offset.checked_add(len) else { outside() };
        if end > self.len {
            outside();
        }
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
        unsafe { short::racy_copy(out.as_mut_ptr(), self.span(offset, out.len()), out.len()) }
    }

    #[inline(always)]
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        // SAFETY: as in `read`.
        unsafe { c_library::racy_copy(self.span(offset, bytes.len()), bytes.as_ptr(), bytes.len()) }
    }

    /// Writes three words, and from `key_at` on a key and a value. `half_way` runs between those two.
    #[inline(always)]
    pub fn write_record(
        &self,
        offset: usize,
        words: [u64; 3],
        (key_at, key): (u8, &[u8]),
        value: &[u8],
        half_way: impl FnOnce(),
    ) {
        let value_at = usize::from(key_at) + key.len();
        let start = self.span(offset, value_at.saturating_add(value.len()).max(24));
        // SAFETY: `span` has checked the range, and no Rust slice lies inside a mapping.
        unsafe {
            asm!(
                "mov [{start}], {}", "mov [{start} + 8], {}", "mov [{start} + 16], {}",
                in(reg) words[0], in(reg) words[1], in(reg) words[2], start = in(reg) start,
                options(nostack, preserves_flags),
            );
            short::racy_copy_key(start.add(key_at.into()), key.as_ptr(), key.len());
            half_way();
            short::racy_copy(start.add(value_at), value.as_ptr(), value.len());
        }
    }

    /// Words at any alignment, possibly torn.
    #[inline(always)]
    pub fn read_words<const N: usize>(&self, offset: usize) -> [u64; N] {
        let start = self.span(offset, 8 * N);
        // SAFETY: `span` checked the range.
        std::array::from_fn(|index| unsafe { short::load(start.add(8 * index)) })
    }

    /// Whether the bytes at `offset` equal `expected`. Needs eight bytes mapped there.
    #[inline(always)]
    pub fn equals(&self, offset: usize, expected: &[u8]) -> bool {
        // SAFETY: `span` has checked the range.
        unsafe { short::equals(self.span(offset, expected.len().max(8)), expected) }
    }

    /// `None` near the mapping's end, and past it.
    #[inline(always)]
    pub fn window(&self, offset: usize) -> Option<Window<'_>> {
        // SAFETY: the range is mapped, and the window borrows the mapping.
        (offset < self.windows_end).then(|| unsafe { Window::new(self.address(offset)) })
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

    /// The same for the line of this offset and those before it, `COUNT` in all.
    #[inline(always)]
    pub fn prefetch_lines_before<const COUNT: usize>(&self, offset: usize) {
        // SAFETY: as above.
        unsafe {
            asm!(
                ".set libkv_back, 0",
                ".rept {count}",
                "prefetchw [{address} - libkv_back]",
                ".set libkv_back, libkv_back + 64",
                ".endr",
                address = in(reg) self.address(offset), count = const COUNT,
                options(nostack, readonly, preserves_flags),
            )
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

#[cold]
#[inline(never)]
fn outside() -> ! {
    panic!("offset outside the heap")
}
