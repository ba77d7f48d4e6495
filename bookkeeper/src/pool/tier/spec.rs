//! Where a slow tier is to be, and how large.

use std::path::{Path, PathBuf};

use super::numa::Nodes;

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
    pub fn path(&self, heap: &Path) -> PathBuf {
        match &self.place {
            SlowPlace::File(path) => path.clone(),
            SlowPlace::Nodes(_) => beside(heap),
        }
    }
}

pub(super) fn beside(heap: &Path) -> PathBuf {
    heap.with_extension("slow")
}
