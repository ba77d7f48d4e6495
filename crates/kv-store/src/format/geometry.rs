use std::ops::Range;

use kv_heap::RevocableLock;

use super::{CleanerEntry, ClientEntry, FormatError, JournalHead, Lane, LeaseSet, Ring, Segment};
use crate::{CounterBlock, Tier};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

pub(crate) const LINE_BYTES: usize = 64;
pub(crate) const HEADER_OFFSET: usize = 256;
/// The 0.1 release leaves the rest of the first page zero, and ignores it.
pub(crate) const CLOCK_OFFSET: usize = 512;
pub(crate) const LOG_MARK_OFFSET: usize = 576;
pub(crate) const BALANCE_OFFSET: usize = 640;
pub(crate) const UPLOADS_OFFSET: usize = 1024;
pub(crate) const UPLOADS: usize = 64;
pub(crate) const TIER_LANES: usize = 352;
pub(crate) const LANES: usize = 2 * TIER_LANES;
pub(crate) const TIMED_MISSES: usize = 512;
pub(crate) const CLEANERS: usize = 32;
pub(crate) const RINGS: usize = 32;
pub(crate) const MAX_RECORD_BYTES: usize = 64 * KIB;
pub(super) const SUPERBLOCK_BYTES: usize = 128;
/// On another page than the first copy.
pub(super) const SPARE_SUPERBLOCK_OFFSET: usize = 4 * KIB;
const TABLES_OFFSET: usize = SPARE_SUPERBLOCK_OFFSET + SUPERBLOCK_BYTES;

/// What is fixed when a heap is made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    pub heap_bytes: usize,
    /// The size of a second file, which is mapped after the first. Zero if there is none.
    pub slow_bytes: usize,
    /// Whether changes are noted for a backup.
    pub journaled: bool,
    /// Whether changes are written back from the CPU's caches, in a safe order.
    pub persistent: bool,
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
    pub(crate) lease_sets: usize,
    pub(crate) segment_shift: u32,
    /// Segments are numbered from the start of the file, so the first few hold the tables.
    pub(crate) first_segment: usize,
    pub(crate) end_segment: usize,
    pub(crate) offsets: Offsets,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Offsets {
    pub lanes: usize,
    pub cleaners: usize,
    pub clients: usize,
    pub counter_blocks: usize,
    pub directory: usize,
    pub buckets: usize,
    pub populations: usize,
    pub segments: usize,
    pub dead_bytes: usize,
    pub free_map: usize,
    pub lease_sets: usize,
    pub timed_misses: usize,
    pub journal: usize,
    pub rings: usize,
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
        let slow_sizes = Self::MIN_HEAP_BYTES..=Self::MAX_HEAP_BYTES.min(64 * heap_bytes);
        if shape.slow_bytes > 0
            && !(slow_sizes.contains(&shape.slow_bytes) && shape.slow_bytes.is_multiple_of(MIB))
        {
            let (bytes, most_mib) = (shape.slow_bytes, slow_sizes.end() / MIB);
            return Err(FormatError::SlowSize { bytes, most_mib });
        }
        let scale = heap_bytes.next_power_of_two();
        // Some hundreds of segments keep the open and free ones a small share. From 32 MiB on,
        // one table must be able to list every chunk of the heap.
        let smallest = if scale > 16 * MIB { 128 * KIB } else { 64 * KIB };
        let segment_bytes = (scale / 512).clamp(smallest, MIB);
        let end_segment = (heap_bytes + shape.slow_bytes) / segment_bytes;
        let all = (heap_bytes + shape.slow_bytes).next_power_of_two();
        // Enough that writers rarely meet, and few enough to stay in cache.
        let buckets = (all / (16 * KIB)).min(4096).max(all / (256 * KIB));
        let max_clients = (scale / (64 * KIB)).clamp(4096, 32768);
        let counter_blocks = (scale / (512 * KIB)).clamp(64, 4096);
        let lease_sets = counter_blocks / 2;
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
            cleaners: place(CLEANERS * size_of::<CleanerEntry>()),
            clients: place(max_clients * size_of::<ClientEntry>()),
            counter_blocks: place(counter_blocks * size_of::<CounterBlock>()),
            directory: place(buckets * 8),
            buckets: place(buckets * size_of::<RevocableLock>()),
            populations: place(buckets * 4),
            segments: place(end_segment * size_of::<Segment>()),
            dead_bytes: place(end_segment * 4),
            free_map: place(end_segment.div_ceil(64) * 8),
            lease_sets: place(lease_sets * size_of::<LeaseSet>()),
            timed_misses: place(TIMED_MISSES * 8),
            journal: place(journals * size_of::<JournalHead>()),
            rings: place(journals * RINGS * size_of::<Ring>()),
            notes: place(notes * 8),
            log: end.next_multiple_of(segment_bytes),
        };
        Ok(Self {
            shape,
            notes,
            lease_sets,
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

    /// The slow file's first segment has its label, and is in neither tier.
    #[inline]
    pub(crate) fn segments_of(&self, tier: Tier) -> Range<usize> {
        let border = self.heap_bytes >> self.segment_shift;
        match tier {
            Tier::Fast => self.first_segment..border,
            Tier::Slow => self.end_segment.min(border + 1)..self.end_segment,
        }
    }

    /// Of both tiers.
    pub fn total_bytes(&self) -> usize {
        self.heap_bytes + self.shape.slow_bytes
    }

    /// A heap that gives memory back keeps this much: its tables, and room to clean in.
    pub fn least_held_bytes(&self) -> usize {
        self.log_start() + 24 * self.segment_bytes() + 2 * self.buckets * LINE_BYTES
    }

    #[inline]
    pub fn log_start(&self) -> usize {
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
