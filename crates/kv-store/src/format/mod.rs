//! Where everything is in a heap file.

mod geometry;
mod shared;
mod superblock;

pub use geometry::{Geometry, Shape};
pub(crate) use geometry::{HEADER_OFFSET, LANES, LINE_BYTES, MAX_RECORD_BYTES, PENS, SEATS};
pub(crate) use shared::{Bucket, ClientEntry, Header, JournalHead, Lane, Pen, Seat, Segment};
pub use superblock::{FORMAT_VERSION, FormatError, Superblock};
