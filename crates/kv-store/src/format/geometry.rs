use std::ops::Range;

use super::{Bucket, ClientEntry, FormatError, JournalHead, Lane, Pen, Seat, Segment};
use crate::CounterBlock;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

pub(crate) const LINE_BYTES: usize = 64;
pub(crate) const HEADER_OFFSET: usize = 256;
pub(crate) const LANES: usize = 352;
pub(crate) const SEATS: usize = 32;
pub(crate) const PENS: usize = 32;
pub(crate) const MAX_RECORD_BYTES: usize = 64 * KIB;
pub(super) const SUPERBLOCK_BYTES: usize = 128;
/// On another page than the first copy.
pub(super) const SPARE_SUPERBLOCK_OFFSET: usize = 4 * KIB;
const TABLES_OFFSET: usize = SPARE_SUPERBLOCK_OFFSET + SUPERBLOCK_BYTES;

/// What is fixed when a heap is made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    pub heap_bytes: usize,
    /// Whether changes are noted for a backup.
    pub journaled: bool,
}

/// The size and place of each part of a heap. It follows from the heap's shape alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub shape: Shape,
    pub heap_bytes: usize,
    pub buckets: usize,
    pub max_clients: usize,
    pub(crate) counter_blocks: usize,
    pub(crate) notes: usize,
    pub(crate) segment_shift: u32,
    /// Segments are numbered from the start of the file, so the first few hold the tables.
    pub(crate) first_segment: usize,
    pub(crate) end_segment: usize,
    pub(crate) offsets: Offsets,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Offsets {
    pub lanes: usize,
    pub seats: usize,
    pub clients: usize,
    pub counter_blocks: usize,
    pub directory: usize,
    pub buckets: usize,
    pub populations: usize,
    pub segments: usize,
    pub dead_bytes: usize,
    pub free_map: usize,
    pub journal: usize,
    pub pens: usize,
    pub notes: usize,
    pub log: usize,
}

impl Geometry {
    pub const MIN_HEAP_BYTES: usize = 8 * MIB;
    pub const MAX_HEAP_BYTES: usize = 1 << 40;

    /// Of a heap with no extras.
    pub fn new(heap_bytes: usize) -> Result<Self, FormatError> {
        Self::of(Shape { heap_bytes, ..Shape::default() })
    }

    pub fn of(shape: Shape) -> Result<Self, FormatError> {
        let heap_bytes = shape.heap_bytes;
        if !(Self::MIN_HEAP_BYTES..=Self::MAX_HEAP_BYTES).contains(&heap_bytes)
            || !heap_bytes.is_multiple_of(MIB)
        {
            return Err(FormatError::Size(heap_bytes as u64));
        }
        let scale = heap_bytes.next_power_of_two();
        // Some hundreds of segments keep the open and free ones a small share. From 32 MiB on,
        // one table must be able to list every chunk of the heap.
        let smallest = if scale > 16 * MIB { 128 * KIB } else { 64 * KIB };
        let segment_bytes = (scale / 512).clamp(smallest, MIB);
        // Enough that one stopped lock holder blocks few keys, and few enough to stay in cache.
        let buckets = (scale / (16 * KIB)).min(4096).max(scale / (256 * KIB));
        let max_clients = (scale / (64 * KIB)).clamp(4096, 32768);
        let counter_blocks = (scale / (512 * KIB)).clamp(64, 4096);
        let end_segment = heap_bytes / segment_bytes;
        let journals = usize::from(shape.journaled);
        let notes = journals * (scale / (2 * KIB)).clamp(16 * KIB, MIB);

        let mut end = TABLES_OFFSET;
        let mut place = |bytes: usize| {
            let start = end;
            end = (start + bytes).next_multiple_of(LINE_BYTES);
            start
        };
        let offsets = Offsets {
            lanes: place(LANES * size_of::<Lane>()),
            seats: place(SEATS * size_of::<Seat>()),
            clients: place(max_clients * size_of::<ClientEntry>()),
            counter_blocks: place(counter_blocks * size_of::<CounterBlock>()),
            directory: place(buckets * 8),
            buckets: place(buckets * size_of::<Bucket>()),
            populations: place(buckets * 4),
            segments: place(end_segment * size_of::<Segment>()),
            dead_bytes: place(end_segment * 4),
            free_map: place(end_segment.div_ceil(64) * 8),
            journal: place(journals * size_of::<JournalHead>()),
            pens: place(journals * PENS * size_of::<Pen>()),
            notes: place(notes * 8),
            log: end.next_multiple_of(segment_bytes),
        };
        Ok(Self {
            shape,
            notes,
            heap_bytes,
            buckets,
            max_clients,
            counter_blocks,
            segment_shift: segment_bytes.trailing_zeros(),
            first_segment: offsets.log / segment_bytes,
            end_segment,
            offsets,
        })
    }

    #[inline]
    pub fn segment_bytes(&self) -> usize {
        1 << self.segment_shift
    }

    /// How many segments hold records and tables.
    pub fn segments(&self) -> usize {
        self.segment_numbers().len()
    }

    /// The most that the limit on a value's size can be set to.
    pub fn largest_value_bytes(&self) -> usize {
        (self.heap_bytes / 2).min(1 << 30)
    }

    pub(crate) fn segment_numbers(&self) -> Range<usize> {
        self.first_segment..self.end_segment
    }

    #[inline]
    pub(crate) fn log_start(&self) -> usize {
        self.offsets.log
    }

    /// A segment's last line stays empty, so that a word can be read past any record's end.
    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.segment_bytes() - LINE_BYTES
    }

    /// Bounds the space lost at a segment's end. Larger items are split into chunks.
    #[inline]
    pub(crate) fn max_record_bytes(&self) -> usize {
        self.segment_bytes() / 16 - 8
    }

    /// Free segments that only cleaning may use, so that it can always make progress.
    pub(crate) fn reserve(&self) -> usize {
        (self.segments() / 256).clamp(2, 16)
    }

    /// Free segments that background cleaning aims for.
    pub(crate) fn free_target(&self) -> usize {
        self.reserve() + (self.segments() / 128).clamp(2, 256)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_leaves_nearly_all_to_the_log() {
        for mib in (8..300).chain([1000, 1024, 1025, 65_536, 1 << 20]) {
            let geometry = Geometry::new(mib * MIB).unwrap();
            let allowed_percent = if mib < 64 { 4 } else { 1 };
            assert!(geometry.log_start() * 100 <= mib * MIB * allowed_percent, "{geometry:?}");
            assert!(geometry.buckets.is_power_of_two());
            assert!(geometry.max_record_bytes() < MAX_RECORD_BYTES);
        }
    }

    #[test]
    fn sizes_out_of_range_are_refused() {
        for bytes in [0, 7 * MIB, 8 * MIB + 1, (1 << 40) + MIB] {
            assert!(matches!(Geometry::new(bytes), Err(FormatError::Size(_))));
        }
    }
}
