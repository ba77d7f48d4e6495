//! Where everything is in a heap file.

mod geometry;
mod shared;
mod superblock;

pub use geometry::Geometry;
pub(crate) use geometry::{HEADER_OFFSET, LANES, LINE_BYTES, MAX_RECORD_BYTES, SEATS};
pub(crate) use shared::{Bucket, ClientEntry, Header, Lane, Seat, Segment};
pub use superblock::{FORMAT_VERSION, FormatError, Superblock};
