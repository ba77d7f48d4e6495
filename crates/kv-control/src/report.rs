//! How a client that cannot write to the heap has its reads counted: it notes them in a small
//! shared file of its own, which the bookkeeper reads and distrusts.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use kv_heap::{Access, Mapping, View, shared_struct};
use kv_store::{Counter, Hit, Observer, Store, ThreadCounters};
use rustix::fs::{self, MemfdFlags, SealFlags};
use rustix::process::{Resource, getrlimit};

const RING_LEN: usize = 8064;
const READ_COUNTERS: [Counter; 6] = [
    Counter::SlowHits,
    Counter::GetHits,
    Counter::GetMisses,
    Counter::GetExpired,
    Counter::GetFlushed,
    Counter::DamageFound,
];
const TMPFS_MAGIC: i64 = 0x0102_1994;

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
    pub fn create() -> io::Result<(Self, OwnedFd)> {
        // Past this limit the kernel does not just refuse: it sends SIGXFSZ.
        if getrlimit(Resource::Fsize).current.is_some_and(|limit| limit < size_of::<Page>() as u64)
        {
            let cause =
                "guarded mode needs a file of 64 KiB in memory; raise RLIMIT_FSIZE (ulimit -f)";
            return Err(io::Error::new(ErrorKind::FileTooLarge, cause));
        }
        let file =
            fs::memfd_create("libkv-report", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::ftruncate(&file, size_of::<Page>() as u64)?;
        fs::fcntl_add_seals(&file, SealFlags::SHRINK)?;
        Ok((Self::open(&file)?, file))
    }

    /// Refuses a file that could be made to raise SIGBUS.
    pub fn open(file: &OwnedFd) -> io::Result<Self> {
        if !fs::fcntl_get_seals(file)?.contains(SealFlags::SHRINK)
            || fs::fstatfs(file)?.f_type != TMPFS_MAGIC
            || fs::fstat(file)?.st_size < size_of::<Page>() as i64
        {
            return Err(ErrorKind::InvalidInput.into());
        }
        let mapping = Mapping::new(file.as_fd(), size_of::<Page>(), Access::ReadWrite)?;
        Ok(Self(View::one(&mapping, 0)))
    }

    /// For the client: whether to send a `Wake` now. `woke_at` is its note of the last one.
    #[inline]
    pub fn needs_wake(&self, woke_at: &mut u64) -> bool {
        let written = self.0.written.load(Relaxed);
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
