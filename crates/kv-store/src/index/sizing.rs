//! How many lines a table should have.
//!
//! A sparse table is faster and has room for ghosts, but a dense one leaves more memory to items.
//! Tables are sparse for as long as the index is a small share of the heap, and dense beyond.

use super::table::SLOTS_PER_LINE;
use crate::Geometry;
use crate::format::LINE_BYTES;

/// Loads in percent: what a rebuild leaves, and what makes a table grow.
const SPARSE: (usize, usize) = (35, 55);
const DENSE: (usize, usize) = (74, 88);
/// The index stays sparse up to this fraction of the heap.
const SPARSE_SHARE: usize = 32;

impl Geometry {
    /// The size that a rebuild gives a table with this many entries.
    pub(crate) fn lines_for(&self, entries: usize) -> usize {
        let at_load = |percent: usize| (entries * 100).div_ceil(SLOTS_PER_LINE * percent);
        let lines = at_load(SPARSE.0).min(self.sparse_lines()).max(at_load(DENSE.0));
        lines.clamp(1, self.max_lines())
    }

    #[inline]
    pub(super) fn is_crowded(&self, lines: usize, entries: usize) -> bool {
        let limit = if lines < self.sparse_lines() { SPARSE.1 } else { DENSE.1 };
        entries * 100 > lines * SLOTS_PER_LINE * limit && lines < self.max_lines()
    }

    /// The size that a table gets when it is moved: as before, unless that is far too large.
    pub(crate) fn lines_after_move(&self, lines: usize, entries: usize) -> usize {
        let fitting = self.lines_for(entries);
        if lines > fitting + fitting / 6 + 2 { fitting } else { lines }
    }

    #[inline]
    fn sparse_lines(&self) -> usize {
        (self.heap_bytes >> self.buckets.trailing_zeros()) / (SPARSE_SHARE * LINE_BYTES)
    }

    #[inline]
    fn max_lines(&self) -> usize {
        self.capacity() / LINE_BYTES
    }
}
