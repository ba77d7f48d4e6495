//! How many lines a table should have.
//!
//! A sparse table is faster and has room for ghosts, but a dense one leaves more memory to items.
//! Tables are sparse for as long as the index is a small share of the heap, and dense beyond.

use super::table::SLOTS_PER_LINE;
use crate::format::{Geometry, LINE_BYTES};

/// Loads in percent: what a rebuild leaves, and what makes a table grow.
const SPARSE: (usize, usize) = (35, 55);
const DENSE: (usize, usize) = (74, 88);
/// The index stays sparse up to this fraction of the heap.
const SPARSE_SHARE: usize = 32;

pub(crate) struct Sizing {
    /// A table is sparse up to this size.
    sparse_lines: usize,
    max_lines: usize,
}

impl Sizing {
    pub(super) fn of(geometry: &Geometry) -> Self {
        let sparse_lines = geometry.heap_bytes / geometry.buckets / (SPARSE_SHARE * LINE_BYTES);
        Self { sparse_lines, max_lines: geometry.capacity() / LINE_BYTES }
    }

    /// The size that a rebuild gives a table with this many entries.
    pub fn lines_for(&self, entries: usize) -> usize {
        let at_load = |percent: usize| (entries * 100).div_ceil(SLOTS_PER_LINE * percent);
        let lines = at_load(SPARSE.0).min(self.sparse_lines).max(at_load(DENSE.0));
        lines.clamp(1, self.max_lines)
    }

    #[inline]
    pub fn is_crowded(&self, lines: usize, entries: usize) -> bool {
        let limit = if lines < self.sparse_lines { SPARSE.1 } else { DENSE.1 };
        entries * 100 > lines * SLOTS_PER_LINE * limit && lines < self.max_lines
    }

    /// The size that a table gets when it is moved: as before, unless that is far too large.
    pub fn lines_after_move(&self, lines: usize, entries: usize) -> usize {
        let fitting = self.lines_for(entries);
        if lines > fitting + fitting / 6 + 2 { fitting } else { lines }
    }
}
