//! A heap in one process, with a clock that tests turn.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use kv_heap::{Access, FileId, Life, Liveness, Medium, Owner};

use crate::ops::Manner;
use crate::{
    BlockId, Caller, CleanOutcome, Counter, Geometry, Item, KeyList, Origin, SCRATCH_BYTES,
    Settings, Shape, SlowLabel, Store, Superblock, Tier, Write, Writer,
};

pub const MIB: usize = 1 << 20;
pub const START: u32 = 1_800_000_000;
/// Higher numbers are dead, as those that damage makes up would be.
const LIVING_OWNERS: u64 = 64;

struct LowNumbersLive;

impl Liveness for LowNumbersLive {
    fn life_of(&self, owner: Owner) -> Life {
        if owner.serial() <= LIVING_OWNERS { Life::Alive } else { Life::Dead }
    }
}

pub struct Heap {
    pub store: Store,
    pub file: File,
    pub slow: Option<File>,
    seconds: Arc<AtomicU32>,
}

impl Heap {
    pub fn cache(mib: usize) -> Self {
        Self::new(Shape { heap_bytes: mib * MIB, ..Shape::default() }, true, 7)
    }

    pub fn without_eviction(mib: usize) -> Self {
        Self::new(Shape { heap_bytes: mib * MIB, ..Shape::default() }, false, 7)
    }

    pub fn new(shape: Shape, evict: bool, id: u64) -> Self {
        Self::holding(shape.heap_bytes, shape, evict, id)
    }

    pub fn holding(held_bytes: usize, shape: Shape, evict: bool, id: u64) -> Self {
        let superblock = Superblock { geometry: Geometry::of(shape).unwrap(), seed: 7, id };
        let (file, slow) =
            (blank(shape.heap_bytes), (shape.slow_bytes > 0).then(|| blank(shape.slow_bytes)));
        superblock.write(&file).unwrap();
        slow.iter().for_each(|slow| SlowLabel::new(&superblock, 0, 0).write(slow).unwrap());
        let heap = Self::open(file, slow, Arc::new(LowNumbersLive));
        heap.store.format(held_bytes);
        let origin = Origin { boot_id: 1, file: FileId::of(&heap.file).unwrap() };
        heap.store.adopt(&origin, Settings { evict, ..Settings::default() }, 2).unwrap();
        heap
    }

    pub fn open(file: File, slow: Option<File>, liveness: Arc<dyn Liveness>) -> Self {
        let seconds = Arc::new(AtomicU32::new(START));
        let store = Store::map(&file, slow.as_ref(), Access::ReadWrite, liveness).unwrap();
        Self { store: store.with_manual_clock(seconds.clone()), file, slow, seconds }
    }

    pub fn with_medium(mut self, medium: Arc<dyn Medium>) -> Self {
        self.store.durability.simulate(medium);
        self
    }

    pub fn with_writer<T>(&self, owner: u64, work: impl FnOnce(&Writer<'_>) -> T) -> T {
        work(&self.store.writer(&caller(owner), &mut vec![0; SCRATCH_BYTES]))
    }

    pub fn wait(&self, seconds: u32) {
        self.seconds.fetch_add(seconds, Relaxed);
    }

    pub fn item(&self, key: &[u8]) -> Option<(Item, Vec<u8>)> {
        let reader = self.store.reader(self.store.thread_counters(BlockId::SHARED));
        let mut value = Vec::new();
        let item = reader.get_growing(key, &mut value).unwrap()?;
        value.truncate(item.len);
        Some((item, value))
    }

    pub fn value(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.item(key).map(|(_, value)| value)
    }

    /// Where the key's record lies.
    pub fn offset_of(&self, key: &[u8]) -> Option<usize> {
        let found = self.store.find(&self.store.key(key).unwrap()).unwrap();
        found.map(|found| found.record.offset)
    }

    /// Gives the key's bucket a new table, as growing or cleaning would.
    pub fn replace_table(&self, key: &[u8], writer: &Writer<'_>) {
        let id = self.store.index.bucket_of(self.store.hash(key));
        writer.with_bucket(id, Manner::BRIEF, |bucket| Ok(bucket.refit_table()?)).unwrap().unwrap();
    }

    /// Other keys that fall in the same bucket.
    pub fn neighbours(&self, of: &[u8]) -> impl Iterator<Item = Vec<u8>> + use<'_> {
        let bucket_of = |key: &[u8]| self.store.index.bucket_of(self.store.hash(key));
        let bucket = bucket_of(of);
        (0..).map(key).filter(move |key| bucket_of(key) == bucket)
    }

    /// Takes every free segment out of use, the cleaners' reserve too, as nothing else ever does.
    pub fn lose_free_segments(&self) {
        while let Some(claim) = self.store.log.claim_free(Tier::Fast, caller(1).owner, 0) {
            claim.give_up();
        }
    }

    pub fn keys(&self) -> Vec<Vec<u8>> {
        let (mut keys, mut list) = (Vec::new(), KeyList::default());
        for bucket in self.store.bucket_ids() {
            while !self.store.reader(()).list(bucket, &mut list).unwrap() {
                list.grow();
            }
            keys.extend(list.iter().map(|(key, _)| key.to_vec()));
        }
        keys.sort();
        keys
    }

    pub fn count(&self, counter: Counter) -> u64 {
        self.store.stats().count(counter)
    }

    /// What the bookkeeper would do before it goes to sleep.
    pub fn settle(&self) {
        self.with_writer(LIVING_OWNERS, |writer| {
            writer.sweep().unwrap();
            let idle =
                (0..100_000).any(|_| matches!(writer.clean().unwrap(), CleanOutcome::Idle { .. }));
            assert!(idle, "cleaning never ends");
        });
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        let report = self.store.check(|| ()).unwrap();
        assert_eq!(report.problems, []);
        assert_eq!(
            (report.items, report.bytes),
            (self.count(Counter::Items), self.count(Counter::Bytes))
        );
    }
}

pub fn blank(bytes: usize) -> File {
    let file = tempfile::tempfile_in("/dev/shm").unwrap();
    file.set_len(bytes as u64).unwrap();
    file
}

pub fn caller(owner: u64) -> Caller {
    let owner = Owner::newer(owner);
    Caller { owner, block: BlockId::SHARED, lock_timeout: Duration::from_secs(20) }
}

#[track_caller]
pub fn set(writer: &Writer<'_>, key: &[u8], value: &[u8]) -> Item {
    writer.set(key, value, &Write::default()).unwrap().unwrap()
}

pub fn key(number: usize) -> Vec<u8> {
    format!("key:{number}").into_bytes()
}

/// Bytes that differ with the seed and with their position.
pub fn pattern(seed: usize, len: usize) -> Vec<u8> {
    let word =
        |at: usize| ((seed << 24 ^ at) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes();
    (0..).flat_map(word).take(len).collect()
}
