//! Where everything is in a heap file.

mod geometry;
mod shared;
mod slow_label;
mod superblock;

pub(crate) use geometry::{
    CLOCK_OFFSET, HEADER_OFFSET, LANES, LINE_BYTES, MAX_RECORD_BYTES, PENS, SEATS, TIER_LANES,
    TIMED_MISSES,
};
pub use geometry::{Geometry, Shape};
pub(crate) use shared::{
    Bucket, ClientEntry, ClockState, Header, JournalHead, Lane, Pen, Seat, Segment, TurnSet,
};
pub(crate) use slow_label::STAMP_OFFSET;
pub use slow_label::SlowLabel;
pub use superblock::{FORMAT_VERSION, FormatError, Superblock};
