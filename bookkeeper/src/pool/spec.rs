//! What a pool is to be like, as its settings describe it.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use kv_control::memory::Limits;
use kv_store::{Counter, Geometry, Settings, Shape, Store};
use tracing::info;

use super::file;
use super::tier::{PlacementSpec, SlowSpec};
use crate::size::{self, MIB};

const DEFAULT_HEAP_BYTES: usize = 64 * MIB;
/// About this many of a heap's segments are free or open.
pub const OVERHEAD_SEGMENTS: usize = 8;
/// What a bucket's table may take beyond its entries' share.
const BYTES_PER_BUCKET: usize = 128;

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

    /// The geometry for the items of this heap. See [`PoolSpec::geometry_keeping`].
    pub(super) fn geometry_after(&self, old: &Store) -> Result<Geometry> {
        let present = old.geometry().heap_bytes;
        let used = match self.sharing {
            Sharing::Alone => old.used_bytes(),
            _ if old.total(Counter::Items) == 0 => 0,
            // What it lacked would be taken from other pools.
            _ => present,
        };
        self.geometry_keeping(present, used)
    }

    /// The same for a heap that is made anew, with the sizes of the last one and of its backup's.
    pub(super) fn geometry_of_new(
        &self,
        last: Option<usize>,
        logged: Option<usize>,
    ) -> Result<Geometry> {
        match logged {
            // It may have been full.
            Some(logged) => self.geometry_keeping(last.unwrap_or(logged), last.unwrap_or(logged)),
            None => self.geometry(last),
        }
    }

    /// Past a power of two, a heap has larger tables and may have larger segments. If a rise does not
    /// pay for those, what took `used` bytes would no longer fit, so the heap stops at the power of two.
    fn geometry_keeping(&self, present: usize, used: usize) -> Result<Geometry> {
        let (asked, border) = (self.geometry(Some(present))?, present.next_power_of_two());
        if asked.heap_bytes <= border {
            return Ok(asked);
        }
        // Other settings may need the larger size.
        let Ok(below) = Self { heap_bytes: Some(border), ..self.clone() }.geometry(None) else {
            return Ok(asked);
        };
        if used + added_overhead(&below, &asked, used) <= asked.heap_bytes {
            return Ok(asked);
        }
        info!(
            "{:?} stops at {}, since a heap of {} might hold fewer items",
            self.path,
            size::show(border),
            size::show(asked.heap_bytes)
        );
        Ok(below)
    }

    /// Fixed pools will take all of their size in time. `memory` is `None` for a heap on a disk.
    pub(super) fn ensure_memory_can_hold(
        &self,
        geometry: &Geometry,
        memory: Option<&Limits>,
    ) -> Result<()> {
        let capacity = memory.map_or(usize::MAX, Limits::capacity);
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

/// At most how much more the items that take `used` bytes of the smaller heap take of the larger.
fn added_overhead(smaller: &Geometry, larger: &Geometry, used: usize) -> usize {
    let tables = |it: &Geometry| it.log_start() + it.buckets * BYTES_PER_BUCKET;
    let added = tables(larger).saturating_sub(tables(smaller));
    if larger.segment_bytes() == smaller.segment_bytes() {
        return added;
    }
    // Records can be larger too, and then leave more unused at each segment's end.
    added + OVERHEAD_SEGMENTS * larger.segment_bytes() + used / 32
}
