//! Statistics. Each thread counts in a block of its own, and a total is the sum over all blocks.
//! A block passes to its next thread with its counts in it, so a death loses nothing.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use kv_heap::{Owner, View, host, shared_struct};

use crate::Store;

const COUNTER_SLOTS: usize = 46;
/// The first blocks have no owner. Threads that found none free share them, by CPU.
const SHARED_BLOCKS: usize = 16;
/// How many owners a thread asks about before it settles for sharing.
const PROBES: usize = 8;

macro_rules! counters {
    ($($variant:ident $name:literal,)*) => {
        /// The order is part of the heap format: add at the end.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter { $($variant,)* }

        impl Counter {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// memcached's name, where it has one.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

counters! {
    GetHits "get_hits",
    GetMisses "get_misses",
    Sets "cmd_set",
    TotalItems "total_items",
    Items "curr_items",
    Bytes "bytes",
    DeleteHits "delete_hits",
    GetExpired "get_expired",
    GetFlushed "get_flushed",
    DeleteMisses "delete_misses",
    IncrHits "incr_hits",
    IncrMisses "incr_misses",
    DecrHits "decr_hits",
    DecrMisses "decr_misses",
    CasHits "cas_hits",
    CasMisses "cas_misses",
    CasBadval "cas_badval",
    TouchHits "touch_hits",
    TouchMisses "touch_misses",
    Flushes "cmd_flush",
    TooLarge "store_too_large",
    NoMemory "store_no_memory",
    Evictions "evictions",
    EvictedUnfetched "evicted_unfetched",
    Reclaimed "reclaimed",
    ExpiredUnfetched "expired_unfetched",
    DirectReclaims "direct_reclaims",
    SegmentsCleaned "segments_cleaned",
    BytesMoved "bytes_moved",
    IndexRebuilds "index_rebuilds",
    LockTimeouts "lock_timeouts",
    Repairs "repairs",
    DamageFound "damage_found",
    SlowHits "slow_hits",
    Demotions "moves_to_slow",
    Promotions "moves_to_fast",
    NearMisses "near_misses",
    Rebuilds "rebuilds",
    RebuildNanos "rebuild_ns",
    TimedMisses "timed_misses",
    TimedMissNanos "timed_miss_ns",
    LockTakeovers "lock_takeovers",
}
const _: () = assert!(Counter::ALL.len() <= COUNTER_SLOTS);

shared_struct! {
    pub struct CounterBlock[384] {
        owner: AtomicU64,
        counts: [AtomicU64; COUNTER_SLOTS],
        /// A hint: the young lane that its thread last found free.
        lane: AtomicU64,
    }
}

impl CounterBlock {
    pub fn count(&self, counter: Counter) -> u64 {
        self.counts[counter as usize].load(Relaxed)
    }

    pub(crate) fn owner(&self) -> Option<Owner> {
        Owner::from_bits(self.owner.load(Relaxed))
    }
}

/// Which block a thread counts in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockId(u32);

impl BlockId {
    pub const SHARED: Self = Self(0);
}

#[derive(Clone, Copy)]
pub struct ThreadCounters<'a> {
    block: &'a CounterBlock,
    exclusive: bool,
}

/// A block that one thread has to itself, held so that its calls need not look it up.
pub struct OwnCounters(View<CounterBlock>);

impl OwnCounters {
    #[inline(always)]
    pub fn get(&self) -> ThreadCounters<'_> {
        ThreadCounters { block: &self.0, exclusive: true }
    }
}

impl<'a> ThreadCounters<'a> {
    #[inline(always)]
    pub(crate) fn lane_hint(&self) -> &'a AtomicU64 {
        &self.block.lane
    }

    #[inline]
    pub fn count(&self, counter: Counter) {
        self.add(counter, 1);
    }

    /// Wraps, so that gauges can go down.
    #[inline]
    pub fn add(&self, counter: Counter, amount: i64) {
        let count = &self.block.counts[counter as usize];
        if self.exclusive {
            count.store(count.load(Relaxed).wrapping_add_signed(amount), Relaxed);
        } else {
            count.fetch_add(amount as u64, Relaxed);
        }
    }
}

impl Store {
    /// Finds a block for one thread of `owner`.
    pub fn claim_block(&self, owner: Owner) -> BlockId {
        let count = self.counter_blocks.len() - SHARED_BLOCKS;
        let indices = (0..count).map(|step| SHARED_BLOCKS + (owner.bits() as usize + step) % count);
        let claim = |index: usize, from: u64| {
            let word = &self.counter_blocks[index].owner;
            // Pairs with the release of the block, so we go on from its last counts.
            word.load(Relaxed) == from
                && word.compare_exchange(from, owner.bits(), Acquire, Relaxed).is_ok()
        };
        let abandoned = |&index: &usize| {
            let seen = self.counter_blocks[index].owner.load(Relaxed);
            Owner::from_bits(seen).is_none_or(|last| self.liveness.is_dead(last))
                && claim(index, seen)
        };
        let unowned = indices.clone().find(|&index| claim(index, 0));
        let found = unowned.or_else(|| indices.take(PROBES).find(abandoned));
        found.map_or(BlockId::SHARED, |index| BlockId(index as u32))
    }

    /// For a thread that ends.
    pub fn release_block(&self, block: BlockId, owner: Owner) {
        let word = &self.counter_blocks[block.0 as usize].owner;
        // Pairs with the exchange in `claim_block`, as the store below does.
        let _ = word.compare_exchange(owner.process().bits(), 0, Release, Relaxed);
    }

    pub(crate) fn release_blocks(&self, owner: Owner) {
        for block in &self.counter_blocks[SHARED_BLOCKS..] {
            if block.owner.load(Relaxed) == owner.bits() {
                block.owner.store(0, Release);
            }
        }
    }

    #[inline(always)]
    pub fn thread_counters(&self, block: BlockId) -> ThreadCounters<'_> {
        let exclusive = block != BlockId::SHARED;
        let index = if exclusive { block.0 as usize } else { host::current_cpu() % SHARED_BLOCKS };
        ThreadCounters { block: &self.counter_blocks[index], exclusive }
    }

    /// `None` if the block is shared.
    pub fn own_counters(&self, block: BlockId) -> Option<OwnCounters> {
        let offset = self.heap.range_of(&self.counter_blocks[block.0 as usize]).start;
        (block != BlockId::SHARED).then(|| OwnCounters(View::one(&self.heap, offset)))
    }

    pub fn total(&self, counter: Counter) -> u64 {
        self.counter_blocks.iter().fold(0, |sum, block| sum.wrapping_add(block.count(counter)))
    }
}
