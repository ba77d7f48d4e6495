//! The index: a fixed directory of buckets, each with a lock and a table that resizes on its own.
//!
//! It maps a hash to the offsets of records, and knows nothing of what those hold.
//!
//! - Only the holder of a bucket's lock fills a slot or replaces the table.
//! - An entry never changes its slot within a table, and a replaced table never changes again.

mod bucket_id;
mod ghosts;
mod sizing;
mod slot;
mod table;

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

use kv_heap::{Cycle, Line, Mapping, RevocableLock, View};

pub use bucket_id::BucketId;
pub(crate) use ghosts::{GhostAges, Ghosts};
pub(crate) use sizing::Sizing;
pub(crate) use slot::{Kind, Pattern, Place, Queue, Reads, Slot};
use table::AtHome;
pub(crate) use table::{Descriptor, Table, Vacancy};

use crate::format::{Geometry, LINE_BYTES};

/// Where in the index an entry belongs.
#[derive(Clone, Copy)]
pub(crate) struct Address {
    pub bucket: BucketId,
    pub pattern: Pattern,
}

pub(crate) struct Index {
    heap: Mapping,
    directory: Cycle<AtomicU64>,
    locks: Cycle<RevocableLock>,
    /// A hint: how many live slots each bucket has.
    populations: Cycle<AtomicU32>,
    /// Tables lie in the log.
    log_start: usize,
    /// The whole log, and the number in the heap of its first line.
    lines: View<[Line]>,
    first_line: usize,
    sizing: Sizing,
    ghosts: Ghosts,
}

impl Index {
    pub fn map(heap: &Mapping, geometry: &Geometry) -> Self {
        let (at, count) = (geometry.offsets, geometry.buckets);
        Self {
            heap: heap.clone(),
            directory: Cycle::new(heap, at.directory, count),
            locks: Cycle::new(heap, at.buckets, count),
            populations: Cycle::new(heap, at.populations, count),
            log_start: at.log,
            lines: View::array(heap, at.log, (heap.size() - at.log) / LINE_BYTES),
            first_line: at.log / LINE_BYTES,
            sizing: Sizing::of(geometry),
            ghosts: Ghosts::map(heap),
        }
    }

    pub fn bucket_ids(&self) -> impl ExactSizeIterator<Item = BucketId> + use<> {
        (0..self.directory.mask() + 1).map(BucketId::new)
    }

    #[inline]
    pub fn bucket_of(&self, hash: u64) -> BucketId {
        BucketId::new(hash as usize & self.directory.mask())
    }

    /// Of the item whose key has this hash.
    #[inline]
    pub fn address_of(&self, hash: u64) -> Address {
        Address { bucket: self.bucket_of(hash), pattern: Pattern::new(hash, Kind::Item) }
    }

    /// Its counter is at least the last cas token that was issued for any of the bucket's keys.
    #[inline]
    pub fn lock(&self, id: BucketId) -> &RevocableLock {
        self.locks.get(id.index())
    }

    /// Holds a [`Descriptor`].
    #[inline]
    pub fn directory_word(&self, id: BucketId) -> &AtomicU64 {
        self.directory.get(id.index())
    }

    #[inline(always)]
    pub fn descriptor(&self, id: BucketId) -> Descriptor {
        // Pairs with the exchange that installs a table, so its lines are complete.
        Descriptor(self.directory_word(id).load(Acquire))
    }

    /// Warns cleaners that the table is being copied, and returns the descriptor as it then is. No
    /// two writers may use one `tag` at once. `commit::cleaner` says why this and the next two are
    /// sequentially consistent.
    pub fn freeze(&self, id: BucketId, tag: u8) -> Option<Descriptor> {
        let seen = self.descriptor(id);
        let frozen = seen.frozen(tag);
        self.directory_word(id).compare_exchange(seen.0, frozen.0, SeqCst, Relaxed).ok()?;
        Some(frozen)
    }

    /// A copy that is under way will fail, since its commit expects the table to be frozen.
    pub fn unfreeze(&self, id: BucketId) {
        self.directory_word(id).fetch_and(!Descriptor::FREEZE_BITS, SeqCst);
    }

    #[inline]
    pub fn ordered_descriptor(&self, id: BucketId) -> Descriptor {
        Descriptor(self.directory_word(id).load(SeqCst))
    }

    /// `None` if the bucket has no table, or its descriptor points outside the log.
    #[inline(always)]
    pub fn table(&self, id: BucketId) -> Option<Table<'_>> {
        self.table_at(id, self.descriptor(id))
    }

    #[inline(always)]
    pub fn table_at(&self, id: BucketId, descriptor: Descriptor) -> Option<Table<'_>> {
        let (offset, lines) = (descriptor.offset(), descriptor.lines());
        let is_in_log = offset >= self.log_start && offset + lines * LINE_BYTES <= self.heap.size();
        (lines > 0 && is_in_log).then(|| Table::at(&self.heap, id, offset, lines))
    }

    /// The first slot with the address's pattern. Unlike [`Index::table`], it makes sure only that
    /// the one line lies in the log.
    #[inline(always)]
    pub fn first(&self, address: Address) -> Option<Place<'_>> {
        let descriptor = self.descriptor(address.bucket);
        let number = descriptor.home_line(address.pattern);
        let home = self.lines.get(number.wrapping_sub(self.first_line))?;
        match table::search_home(home, address.pattern) {
            AtHome::Found(place) => Some(place),
            AtHome::Absent => None,
            AtHome::Unsettled => self.first_anywhere(address.bucket, address.pattern),
        }
    }

    #[cold]
    #[inline(never)]
    fn first_anywhere(&self, bucket: BucketId, pattern: Pattern) -> Option<Place<'_>> {
        self.table(bucket)?.search(pattern, Some)
    }

    pub fn tables(&self) -> impl Iterator<Item = Table<'_>> {
        self.bucket_ids().filter_map(|id| self.table(id))
    }

    /// The bucket's live slots.
    pub fn entries(&self, id: BucketId) -> impl Iterator<Item = Place<'_>> {
        self.table(id).into_iter().flat_map(Table::live)
    }

    /// Whether the table is still its bucket's.
    pub fn is_current(&self, table: Table<'_>) -> bool {
        self.table(table.bucket).is_some_and(|now| now.offset == table.offset)
    }

    pub fn has_wild_descriptor(&self, id: BucketId) -> bool {
        let descriptor = self.descriptor(id);
        !descriptor.is_empty() && self.table_at(id, descriptor).is_none()
    }

    /// Fills log space that the caller has reserved with a table that has `old`'s entries, and
    /// returns their number. Tags hold all that placement needs, so no record is read.
    pub fn copy_table(&self, id: BucketId, old: Option<Table<'_>>, to: Descriptor) -> usize {
        let new = Table::at(&self.heap, id, to.offset(), to.lines());
        let population = new.fill(old.into_iter().flat_map(Table::live).map(|place| place.slot));
        let Some(old) = old else { return 0 };
        for ghost in old.ghosts().filter(|ghost| self.ghosts.is_fresh(ghost.slot)) {
            if let Some(word) = new.empty_at_home(ghost.slot.pattern()) {
                word.store(ghost.slot.0, Relaxed);
            }
        }
        population
    }

    /// Whether the table should grow before it takes one more entry.
    #[inline(always)]
    pub fn is_crowded(&self, table: Table<'_>) -> bool {
        self.sizing.is_crowded(table.len(), self.population(table.bucket) + 1)
    }

    #[inline]
    pub fn population(&self, id: BucketId) -> usize {
        self.populations.get(id.index()).load(Relaxed) as usize
    }

    /// Not atomic, since it is only a hint: a table is counted before it is resized.
    #[inline]
    pub fn set_population(&self, id: BucketId, population: usize) {
        self.populations.get(id.index()).store(population as u32, Relaxed);
    }

    #[inline]
    pub fn sizing(&self) -> &Sizing {
        &self.sizing
    }

    #[inline]
    pub fn ghosts(&self) -> &Ghosts {
        &self.ghosts
    }

    /// Any offset may be prefetched, so this checks nothing.
    #[inline(always)]
    fn likely_home(&self, address: Address) -> usize {
        let word = self.directory_word(address.bucket).load(Relaxed);
        Descriptor(word).home_line(address.pattern) * LINE_BYTES
    }

    #[inline(always)]
    pub fn prefetch(&self, address: Address) {
        self.heap.prefetch(self.likely_home(address));
    }

    /// For a search that may well go past the home line.
    #[inline(always)]
    pub fn prefetch_with_next(&self, address: Address) {
        let home = self.likely_home(address);
        [home, home + LINE_BYTES].into_iter().for_each(|line| self.heap.prefetch(line));
    }

    #[inline(always)]
    pub fn prefetch_lock(&self, id: BucketId) {
        self.heap.prefetch_for_write(self.heap.range_of(self.lock(id)).start);
    }

    /// For a key that is likely to be new, and so to be placed past its home in a dense table.
    #[inline(always)]
    pub fn prefetch_for_insert(&self, address: Address) {
        let home = self.likely_home(address);
        (0..3).for_each(|line| self.heap.prefetch_for_write(home + line * LINE_BYTES));
    }

    #[inline(always)]
    pub fn prefetch_for_write(&self, address: Address) {
        self.heap.prefetch_for_write(self.likely_home(address));
    }
}
