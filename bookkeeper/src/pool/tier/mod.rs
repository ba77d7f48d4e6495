//! A pool's slow tier.

mod file;
mod numa;
mod placement;
mod spec;

pub(super) use file::SlowFile;
pub use numa::{Nodes, node_list};
pub(super) use placement::TierMover;
pub use placement::{PlacementPolicy, PlacementSpec};
pub use spec::{SlowPlace, SlowSpec};
