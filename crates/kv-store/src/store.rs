use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};

use kv_heap::{Access, Liveness, Mapping, View};

use crate::clean::CleaningTotals;
use crate::commit::{Cleaners, Durability};
use crate::format::{ClientEntry, HEADER_OFFSET, Header, LeaseSet, TIMED_MISSES};
use crate::hash::Hasher;
use crate::index::{BucketId, Index};
use crate::log::Log;
use crate::uploads::Uploads;
use crate::{Clock, CounterBlock, Expiry, FormatError, Geometry, Item, Superblock};

/// One process's view of a heap. Calls go through a [`Reader`](crate::Reader) or a
/// [`Writer`](crate::Writer).
pub struct Store {
    pub(crate) heap: Mapping,
    pub(crate) header: View<Header>,
    pub(crate) index: Index,
    pub(crate) log: Log,
    pub(crate) durability: Durability,
    pub(crate) cleaners: Cleaners,
    pub(crate) uploads: Uploads,
    pub(crate) geometry: Geometry,
    pub(crate) superblock: Superblock,
    pub(crate) clock: Clock,
    pub(crate) clients: View<[ClientEntry]>,
    pub(crate) counter_blocks: View<[CounterBlock]>,
    pub(crate) lease_sets: View<[LeaseSet]>,
    pub(crate) timed_misses: View<[AtomicU64]>,
    pub(crate) liveness: Arc<dyn Liveness>,
    pub(crate) cleaning_totals: CleaningTotals,
    /// The id of the heap in which the counters began, as far as this process knows.
    pub(crate) first_counting_heap: AtomicU64,
    hasher: Hasher,
}

impl Store {
    /// Maps a heap file, and its slow tier's if it has one. This touches no byte of the mapping.
    pub fn map(
        file: &File,
        slow: Option<&File>,
        access: Access,
        liveness: Arc<dyn Liveness>,
    ) -> Result<Self, FormatError> {
        Self::map_boxed(file, slow, access, liveness).map(|store| *store)
    }

    /// The same for a thread whose stack may be tiny. A store is large, so only one frame holds it.
    #[inline(never)]
    pub fn map_boxed(
        file: &File,
        slow: Option<&File>,
        access: Access,
        liveness: Arc<dyn Liveness>,
    ) -> Result<Box<Self>, FormatError> {
        kv_heap::c_library::prepare();
        crate::crash::prepare();
        let superblock = Superblock::read(file)?;
        let shape = superblock.geometry.shape;
        let mut files = vec![(file.as_fd(), shape.heap_bytes)];
        if shape.slow_bytes > 0 {
            let slow =
                slow.filter(|slow| superblock.owns_slow(slow)).ok_or(FormatError::SlowTier)?;
            files.push((slow.as_fd(), shape.slow_bytes));
        }
        let heap = Mapping::of_files(&files, access, shape.persistent)?;
        Ok(Self::of_mapping(heap, &superblock, liveness))
    }

    #[inline(never)]
    fn of_mapping(
        heap: Mapping,
        superblock: &Superblock,
        liveness: Arc<dyn Liveness>,
    ) -> Box<Self> {
        let (geometry, hasher) = (superblock.geometry, Hasher::new(superblock.seed));
        let at = &geometry.offsets;
        Box::new(Self {
            header: View::one(&heap, HEADER_OFFSET),
            index: Index::map(&heap, &geometry),
            log: Log::map(&heap, &geometry, hasher.clone(), liveness.clone()),
            durability: Durability::map(&heap, &geometry),
            cleaners: Cleaners::map(&heap, &geometry),
            uploads: Uploads::map(&heap),
            clients: View::array(&heap, at.clients, geometry.max_clients),
            counter_blocks: View::array(&heap, at.counter_blocks, geometry.counter_blocks),
            lease_sets: View::array(&heap, at.lease_sets, geometry.lease_sets),
            timed_misses: View::array(&heap, at.timed_misses, TIMED_MISSES),
            cleaning_totals: CleaningTotals::default(),
            first_counting_heap: superblock.id.into(),
            hasher,
            clock: Clock::map(&heap),
            geometry,
            superblock: *superblock,
            heap,
            liveness,
        })
    }

    pub fn mapping(&self) -> &Mapping {
        &self.heap
    }

    /// For tests, which turn the clock.
    pub fn with_manual_clock(mut self, seconds: Arc<AtomicU32>) -> Self {
        self.clock.turn_by_hand(seconds);
        self
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    /// The item as a caller is to see it, with its expiry by the wall clock.
    #[inline(always)]
    pub fn dated(&self, item: Item) -> Item {
        Item { expires: self.clock.to_wall(item.expires), ..item }
    }

    /// The same for an item that a call has just returned, and so has compared with the clock.
    #[inline(always)]
    pub fn just_dated(&self, item: Item) -> Item {
        Item { expires: self.clock.to_wall_as_last_read(item.expires), ..item }
    }

    /// Tells which owners live.
    pub fn liveness(&self) -> &dyn Liveness {
        &*self.liveness
    }

    pub fn bucket_ids(&self) -> impl ExactSizeIterator<Item = BucketId> + use<> {
        self.index.bucket_ids()
    }

    pub fn bucket_id(&self, number: usize) -> Option<BucketId> {
        (number < self.geometry.buckets).then(|| self.index.bucket_of(number as u64))
    }

    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    /// Seconds since 1970, by the heap's clock.
    #[inline]
    pub fn now(&self) -> u32 {
        self.clock.now()
    }

    /// What [`Item::expires`](crate::Item::expires) would be if it were set now.
    pub fn second_of(&self, expiry: Expiry) -> u32 {
        expiry.resolve(&self.clock)
    }

    #[inline(always)]
    pub fn hash(&self, bytes: &[u8]) -> u64 {
        self.hasher.hash(bytes)
    }
}
