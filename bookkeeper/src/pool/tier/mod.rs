//! A pool's slow tier.

mod file;
mod numa;
mod spec;
mod steering;

pub(super) use file::SlowFile;
pub use numa::{Nodes, node_list};
pub use spec::{SlowPlace, SlowSpec};
pub(super) use steering::Helm;
pub use steering::{Policy, Steering};
