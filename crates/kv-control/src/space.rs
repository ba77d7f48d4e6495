//! A heap file's blocks. A client that touched a hole on a full file system would die of SIGBUS.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;

use kv_heap::GRANULE_BYTES;
use rustix::fs::{FallocateFlags, FsWord, fallocate, fstatfs, fstatvfs};
use rustix::io::retry_on_intr;

/// On the file's file system. One without a limit reports no blocks at all.
pub fn free_bytes(file: &File) -> io::Result<usize> {
    let system = fstatvfs(file)?;
    Ok(if system.f_blocks == 0 { usize::MAX } else { (system.f_bavail * system.f_frsize) as usize })
}

pub fn is_on_tmpfs(file: impl AsFd) -> io::Result<bool> {
    const TMPFS_MAGIC: FsWord = 0x0102_1994;
    Ok(fstatfs(file)?.f_type == TMPFS_MAGIC)
}

pub fn allocated_bytes(file: &File) -> usize {
    file.metadata().map_or(0, |status| status.blocks() as usize * 512)
}

/// A huge page at a time, because tmpfs swaps out none of the pages that a call is still allocating,
/// and would sooner fail it. It changes no byte, so the heap may be in use.
pub fn fill(file: &File, range: Range<usize>) -> io::Result<()> {
    let mut start = range.start;
    while start < range.end {
        let end = (start + 1).next_multiple_of(GRANULE_BYTES).min(range.end);
        retry_on_intr(|| {
            fallocate(file, FallocateFlags::empty(), start as u64, (end - start) as u64)
        })?;
        start = end;
    }
    Ok(())
}
