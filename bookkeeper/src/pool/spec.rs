use std::path::PathBuf;

use anyhow::{Result, ensure};
use kv_store::{Geometry, Settings, Shape};

use super::BackupSpec;
use crate::size::{self, MIB};

const DEFAULT_HEAP_BYTES: usize = 64 * MIB;

/// What a pool's heap is to be like.
#[derive(Clone, Debug, PartialEq)]
pub struct PoolSpec {
    pub name: String,
    pub path: PathBuf,
    /// `None` keeps the size that the heap has, or had.
    pub heap_bytes: Option<usize>,
    pub settings: Settings,
    /// How many threads clean. At least one.
    pub cleaners: usize,
    pub backup: Option<BackupSpec>,
}

impl PoolSpec {
    pub fn geometry(&self, present_bytes: Option<usize>) -> Result<Geometry> {
        let heap_bytes = self.heap_bytes.or(present_bytes).unwrap_or(DEFAULT_HEAP_BYTES);
        let geometry = Geometry::of(Shape { heap_bytes, journaled: self.backup.is_some() })?;
        ensure!(
            self.settings.max_value_bytes <= geometry.largest_value_bytes(),
            "a value may have half the heap at most, which is {}; lower -I or raise -m",
            size::show(geometry.largest_value_bytes())
        );
        Ok(geometry)
    }
}
