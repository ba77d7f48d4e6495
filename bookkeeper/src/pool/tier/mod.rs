//! A pool's slow tier.

mod file;
mod numa;
mod steering;

use std::path::{Path, PathBuf};

pub(super) use file::SlowFile;
pub use numa::{Nodes, node_list};
pub(super) use steering::Helm;
pub use steering::{Policy, Steering};

#[derive(Clone, Debug, PartialEq)]
pub enum SlowPlace {
    File(PathBuf),
    Nodes(Nodes),
}

#[derive(Clone, Debug, PartialEq)]
pub struct SlowSpec {
    pub place: SlowPlace,
    pub bytes: usize,
    pub spills: bool,
}

impl SlowSpec {
    pub(super) fn path(&self, heap: &Path) -> PathBuf {
        match &self.place {
            SlowPlace::File(path) => path.clone(),
            SlowPlace::Nodes(_) => file::beside(heap),
        }
    }
}
