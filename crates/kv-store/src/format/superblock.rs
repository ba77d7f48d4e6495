//! The part of a heap that never changes. It is read from the file, before anything is mapped.

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::os::unix::fs::FileExt;

use rapidhash::v3::rapidhash_v3;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::geometry::{SPARE_SUPERBLOCK_OFFSET, SUPERBLOCK_BYTES};
use super::{Geometry, Shape};

pub const FORMAT_VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"libkv\0hp";

const JOURNALED: u32 = 1;
const TIERED: u32 = 2;
const PERSISTENT: u32 = 4;
const KNOWN_FEATURES: u32 = JOURNALED | TIERED | PERSISTENT;

#[derive(Debug, thiserror::Error)]
pub enum FormatError {
    #[error("it is not a libkv heap")]
    Foreign,
    #[error(
        "it has format {version} with features {features:#x}, and this libkv knows only format \
         {FORMAT_VERSION} with {KNOWN_FEATURES:#x}"
    )]
    Newer { version: u32, features: u32 },
    #[error("it should have {expected} bytes but has {found}: it was truncated or extended")]
    Truncated { expected: u64, found: u64 },
    #[error("its superblock is damaged")]
    Damaged,
    #[error("a heap has a whole number of MiB from 8 MiB to 1 TiB, not {0} bytes")]
    Size(u64),
    #[error(
        "a slow tier has a whole number of MiB from 8 to {most_mib}, which is 64 times the heap and \
         at most 1 TiB, not {bytes} bytes; change --slow-tier-size, or raise -m"
    )]
    SlowSize { bytes: usize, most_mib: usize },
    #[error("its slow tier's file is missing, cut short, or another heap's")]
    SlowTier,
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub geometry: Geometry,
    /// For hashes. A heap that takes over another's items keeps it.
    pub seed: u64,
    /// Tells this heap from all others.
    pub id: u64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Encoded {
    magic: [u8; 8],
    version: u32,
    /// Each bit is an extension that a program must know in order to use the heap.
    features: u32,
    heap_bytes: u64,
    seed: u64,
    id: u64,
    slow_bytes: u64,
    unused: [u64; 9],
    checksum: u64,
}
const _: () = assert!(size_of::<Encoded>() == SUPERBLOCK_BYTES);

impl Encoded {
    fn expected_checksum(&self) -> u64 {
        rapidhash_v3(&self.as_bytes()[..offset_of!(Self, checksum)])
    }
}

impl Superblock {
    pub fn read(file: &File) -> Result<Self, FormatError> {
        Self::read_at(file, 0)
    }

    /// Reads the copy that is kept for repairs.
    pub fn read_spare(file: &File) -> Result<Self, FormatError> {
        Self::read_at(file, SPARE_SUPERBLOCK_OFFSET)
    }

    fn read_at(file: &File, offset: usize) -> Result<Self, FormatError> {
        let mut encoded = Encoded::new_zeroed();
        let read = file.read_at(encoded.as_mut_bytes(), offset as u64)?;
        let Encoded { version, features, heap_bytes, seed, id, .. } = encoded;
        let found = file.metadata()?.len();
        if encoded.magic != MAGIC {
            Err(FormatError::Foreign)
        } else if read < SUPERBLOCK_BYTES {
            Err(FormatError::Truncated { expected: heap_bytes.max(SUPERBLOCK_BYTES as u64), found })
        } else if version > FORMAT_VERSION || features & !KNOWN_FEATURES != 0 {
            Err(FormatError::Newer { version, features })
        } else if encoded.checksum != encoded.expected_checksum() {
            Err(FormatError::Damaged)
        } else if found != heap_bytes {
            Err(FormatError::Truncated { expected: heap_bytes, found })
        } else {
            let shape = Shape {
                heap_bytes: heap_bytes as usize,
                slow_bytes: encoded.slow_bytes as usize,
                journaled: features & JOURNALED != 0,
                persistent: features & PERSISTENT != 0,
            };
            Ok(Self { geometry: Geometry::of(shape)?, seed, id })
        }
    }

    /// Writes both copies.
    pub fn write(&self, file: &File) -> io::Result<()> {
        let shape = self.geometry.shape;
        let mut encoded = Encoded {
            magic: MAGIC,
            version: FORMAT_VERSION,
            heap_bytes: self.geometry.heap_bytes as u64,
            slow_bytes: shape.slow_bytes as u64,
            features: (JOURNALED * u32::from(shape.journaled))
                | (TIERED * u32::from(shape.slow_bytes > 0))
                | (PERSISTENT * u32::from(shape.persistent)),
            seed: self.seed,
            id: self.id,
            ..Encoded::new_zeroed()
        };
        encoded.checksum = encoded.expected_checksum();
        file.write_all_at(encoded.as_bytes(), 0)?;
        file.write_all_at(encoded.as_bytes(), SPARE_SUPERBLOCK_OFFSET as u64)
    }

    /// Whether both copies in the file equal this one.
    pub fn is_intact_in(&self, file: &File) -> bool {
        [Self::read(file), Self::read_spare(file)]
            .iter()
            .all(|copy| copy.as_ref().ok() == Some(self))
    }
}
