//! Where everything is in a heap file.

mod geometry;
mod shared;
mod slow_label;
mod superblock;

pub(crate) use geometry::{
    BALANCE_OFFSET, CLEANERS, CLOCK_OFFSET, HEADER_OFFSET, LANES, LINE_BYTES, LOG_MARK_OFFSET,
    MAX_RECORD_BYTES, RINGS, TIER_LANES, TIMED_MISSES, UPLOADS, UPLOADS_OFFSET,
};
pub use geometry::{Geometry, Shape};
pub(crate) use shared::{
    BalanceState, CleanerEntry, ClientEntry, ClockState, Header, JournalHead, Lane, LeaseSet,
    LogMarkWords, Ring, Segment, UploadEntry,
};
pub(crate) use slow_label::STAMP_OFFSET;
pub use slow_label::SlowLabel;
pub use superblock::{FORMAT_VERSION, FormatError, Superblock};
