//! What a pool is to be like, as its settings describe it.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use kv_store::{Geometry, Settings, Shape};

use super::file;
use super::tier::{PlacementSpec, SlowSpec};
use crate::memory::Memory;
use crate::size::{self, MIB};

const DEFAULT_HEAP_BYTES: usize = 64 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// The heap has all its memory.
    Alone,
    /// It has its budget.
    Fixed,
    /// It has what it needs of its budget.
    Elastic,
}

#[derive(Clone, Debug, PartialEq)]
pub struct BackupSpec {
    pub folders: Vec<PathBuf>,
    pub prefixes: Vec<kv_s3::Address>,
    pub ratio: f64,
    pub syncs_always: bool,
    pub quorum: Option<usize>,
    pub must_exist: bool,
}

/// What a pool's heap is to be like.
#[derive(Clone, Debug, PartialEq)]
pub struct PoolSpec {
    pub name: String,
    pub path: PathBuf,
    /// `None` keeps the size that the heap has, or had.
    pub heap_bytes: Option<usize>,
    pub sharing: Sharing,
    pub min_bytes: usize,
    pub weight: f64,
    pub settings: Settings,
    /// How many threads clean. At least one.
    pub cleaners: usize,
    pub backup: Option<BackupSpec>,
    pub slow: Option<SlowSpec>,
    pub placement: PlacementSpec,
    pub write_backs: bool,
}

impl PoolSpec {
    pub fn geometry(&self, present_bytes: Option<usize>) -> Result<Geometry> {
        let is_on_dax = |path: &Path| path.parent().is_some_and(file::is_dax_folder);
        let geometry = Geometry::of(Shape {
            heap_bytes: self.heap_bytes.or(present_bytes).unwrap_or(DEFAULT_HEAP_BYTES),
            slow_bytes: self.slow.as_ref().map_or(0, |slow| slow.bytes),
            journaled: self.backup.is_some(),
            persistent: self.write_backs
                || is_on_dax(&self.path) && self.slow_path().is_none_or(|path| is_on_dax(&path)),
        })?;
        ensure!(
            self.settings.max_value_bytes <= geometry.largest_value_bytes(),
            "a value may have half the heap at most, which is {}; lower -I or raise -m",
            size::show(geometry.largest_value_bytes())
        );
        ensure!(
            self.min_bytes <= geometry.heap_bytes,
            "min-memory is above the most that the pool may have, which is {}",
            size::show(geometry.heap_bytes)
        );
        Ok(geometry)
    }

    /// Fixed pools will take all of their size in time. `memory` is `None` for a heap on a disk.
    pub(super) fn ensure_memory_can_hold(
        &self,
        geometry: &Geometry,
        memory: Option<&Memory>,
    ) -> Result<()> {
        let capacity = memory.map_or(usize::MAX, Memory::capacity);
        ensure!(
            self.sharing != Sharing::Fixed || geometry.heap_bytes <= capacity,
            "the pools would take {} but the machine or cgroup has only {}; lower -m, or use --elastic",
            size::show(geometry.heap_bytes),
            size::show(capacity)
        );
        Ok(())
    }

    pub fn slow_path(&self) -> Option<PathBuf> {
        self.slow.as_ref().map(|slow| slow.path(&self.path))
    }

    /// How much memory a heap starts with, if its items need `needed_bytes`.
    pub(super) fn first_bytes(&self, geometry: &Geometry, needed_bytes: usize) -> usize {
        let least =
            if self.sharing == Sharing::Alone { usize::MAX } else { geometry.least_held_bytes() };
        let bytes = least.max(self.min_bytes).max(needed_bytes).min(geometry.heap_bytes);
        bytes.next_multiple_of(geometry.segment_bytes())
    }
}
