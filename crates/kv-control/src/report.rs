//! How a client that cannot write to the heap has its reads counted: it notes them in a small
//! shared file of its own, which the bookkeeper reads and distrusts.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use kv_heap::{Mapping, View, shared_struct};
use kv_store::{Counter, Hit, Observer, Store, ThreadCounters};

const RING_LEN: usize = 8064;
const READ_COUNTERS: [Counter; 6] = [
    Counter::SlowHits,
    Counter::GetHits,
    Counter::GetMisses,
    Counter::GetExpired,
    Counter::GetFlushed,
    Counter::DamageFound,
];

shared_struct! {
    struct Page[65536] {
        /// Set by the bookkeeper when it stops looking.
        asleep: AtomicU64,
        /// How many hashes have ever been put in the ring.
        written: AtomicU64,
        /// By counter number.
        counts: [AtomicU64; 126],
        ring: [AtomicU64; RING_LEN],
    }
}

pub struct Report(View<Page>);

/// How much of a report has been dealt with.
#[derive(Default)]
pub struct ReportCursor {
    written: u64,
    counts: [u64; READ_COUNTERS.len()],
}

impl Report {
    pub(crate) const BYTES: usize = size_of::<Page>();

    pub(crate) fn at_start_of(mapping: &Mapping) -> Self {
        Self(View::one(mapping, 0))
    }

    /// For the client: whether to send a `Wake` now. `woke_at` is its note of the last one.
    #[inline]
    pub fn needs_wake(&self, woke_at: &mut u64) -> bool {
        let count = |counter: Counter| self.0.counts[counter as usize].load(Relaxed);
        // Reads that add nothing to the ring count a little, or a link that was refused would go unnoticed.
        let reads = count(Counter::GetHits).wrapping_add(count(Counter::GetMisses));
        let written = self.0.written.load(Relaxed).wrapping_add(reads / 256);
        let needed = self.0.asleep.load(Relaxed) != 0
            || written.wrapping_sub(*woke_at) > RING_LEN as u64 / 2;
        if needed {
            self.0.asleep.store(0, Relaxed);
            *woke_at = written;
        }
        needed
    }

    /// For the bookkeeper, which must look once more a little later, since a client does not fence.
    /// The flag publishes no other data, so it is relaxed.
    pub fn ask_to_be_woken(&self) {
        self.0.asleep.store(1, Relaxed);
    }

    /// For the bookkeeper: applies what is new, and says whether anything was.
    pub fn drain(
        &self,
        cursor: &mut ReportCursor,
        store: &Store,
        counters: ThreadCounters<'_>,
    ) -> bool {
        let mut news = false;
        for (seen, counter) in cursor.counts.iter_mut().zip(READ_COUNTERS) {
            let count = self.0.counts[counter as usize].load(Relaxed);
            counters.add(counter, count.saturating_sub(*seen).min(u32::MAX.into()) as i64);
            news |= std::mem::replace(seen, count) != count;
        }
        // Pairs with the client's store of `written`, so the ring has the hashes that this counts.
        // A client that laps us overwrites some, and then other items are warmed instead.
        let written = self.0.written.load(Acquire);
        for number in cursor.written.max(written.saturating_sub(RING_LEN as u64))..written {
            store.warm(self.0.ring[number as usize % RING_LEN].load(Relaxed));
        }
        cursor.written = written;
        news
    }
}

impl Observer for &Report {
    #[inline]
    fn count(&self, counter: Counter) {
        let count = &self.0.counts[counter as usize];
        count.store(count.load(Relaxed).wrapping_add(1), Relaxed);
    }

    #[inline]
    fn saw(&self, hit: Hit<'_>) {
        let written = self.0.written.load(Relaxed);
        self.0.ring[written as usize % RING_LEN].store(hit.hash(), Relaxed);
        // Publishes the hash. Pairs with the load in `drain`.
        self.0.written.store(written.wrapping_add(1), Release);
    }
}
