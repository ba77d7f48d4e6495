//! The log: segments that are filled from the front through lanes, and freed whole.

mod free;
mod lane;
mod record;
mod segment;

pub(crate) use free::Claim;
pub(crate) use lane::{Appender, YOUNG_LANES, is_overflow_lane};
pub(crate) use record::{Attributes, Draft, Form, Record};
pub use segment::SegmentId;
pub(crate) use segment::{Extent, NEVER, State, Stream};
