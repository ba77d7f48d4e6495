//! The start of a slow tier's file, which says whose it is.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::Superblock;

const MAGIC: [u8; 8] = *b"libkv\0sl";
/// A word that tells the file from earlier copies of itself.
pub(crate) const STAMP_OFFSET: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SlowLabel {
    magic: [u8; 8],
    /// The heap's superblock has the version for both files.
    heap_id: u64,
    /// The hash of the heap's path. A file that was left by an earlier heap there may be replaced.
    pub home: u64,
    /// The hash of the choice of NUMA nodes, or zero.
    pub nodes: u64,
}

impl SlowLabel {
    pub fn new(superblock: &Superblock, home: u64, nodes: u64) -> Self {
        Self { magic: MAGIC, heap_id: superblock.id, home, nodes }
    }

    pub fn read(file: &File) -> Option<Self> {
        let mut label = Self::new_zeroed();
        file.read_exact_at(label.as_mut_bytes(), 0).ok()?;
        (label.magic == MAGIC).then_some(label)
    }

    pub fn write(&self, file: &File) -> io::Result<()> {
        file.write_all_at(self.as_bytes(), 0)
    }
}

impl Superblock {
    /// Whether the file is this heap's slow tier, and has its whole length.
    pub fn owns_slow(&self, file: &File) -> bool {
        SlowLabel::read(file).is_some_and(|label| label.heap_id == self.id)
            && file
                .metadata()
                .is_ok_and(|status| status.len() == self.geometry.shape.slow_bytes as u64)
    }
}
