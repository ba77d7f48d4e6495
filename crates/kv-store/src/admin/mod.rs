//! What the bookkeeper and `kvctl` do with a whole heap. No cache operation comes here.

mod check;
mod drain;
mod lifecycle;
mod memory;
mod overview;
mod rehome;
mod repair;
mod report;
mod restore;
mod room;
mod stats;
mod watch;

pub use lifecycle::Origin;
pub use overview::SegmentUse;
pub use report::{Problem, Report};
pub use restore::Restorer;
pub use stats::Stats;
pub use watch::{ReadCount, Watch};
