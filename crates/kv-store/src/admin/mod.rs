//! What the bookkeeper and `kvctl` do with a whole heap. No cache operation comes here.

mod check;
mod lifecycle;
mod memory;
mod overview;
mod repair;
mod report;
mod restore;
mod stats;

pub use lifecycle::Origin;
pub use overview::SegmentUse;
pub use report::{Problem, Report};
pub use restore::Restorer;
pub use stats::Stats;
