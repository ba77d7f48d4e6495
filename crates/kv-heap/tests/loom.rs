//! The lock and the read validation under every interleaving that the memory model allows.
#![cfg(loom)]

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use kv_heap::{Epoch, FreedAt, Life, Liveness, Lock, Owner, Refusal};
use loom::cell::UnsafeCell;
use loom::sync::Arc;
use loom::sync::atomic::AtomicU64;
use loom::thread;

const DEAD: u64 = 9;
const FOR_EVER: Duration = Duration::from_secs(3600);

struct AllButOne;

impl Liveness for AllButOne {
    fn life_of(&self, owner: Owner) -> Life {
        if owner.bits() == DEAD { Life::Dead } else { Life::Alive }
    }
}

fn owner(number: u64) -> Owner {
    Owner::from_bits(number).unwrap()
}

/// Two threads count under the lock. Returns how many of them inherited it.
fn contend(lock: Lock) -> usize {
    let shared = Arc::new((lock, UnsafeCell::new(0)));
    let count = |shared: Arc<(Lock, UnsafeCell<u32>)>, number| {
        let guard = shared.0.lock(owner(number), &AllButOne, FOR_EVER).unwrap();
        // SAFETY: loom fails the test if the accesses are not ordered.
        shared.1.with_mut(|count| unsafe { *count += 1 });
        usize::from(guard.inherited())
    };
    let for_other = shared.clone();
    let other = thread::spawn(move || count(for_other, 1));
    let inherited = count(shared.clone(), 2) + other.join().unwrap();
    // SAFETY: as above.
    assert_eq!(shared.1.with(|count| unsafe { *count }), 2);
    assert_eq!(shared.0.holder(), None);
    inherited
}

#[test]
fn the_lock_excludes() {
    loom::model(|| assert_eq!(contend(Lock::default()), 0));
}

#[test]
fn exactly_one_waiter_inherits_from_the_dead() {
    loom::model(|| {
        let lock = Lock::default();
        std::mem::forget(lock.try_lock(owner(DEAD)));
        assert_eq!(contend(lock), 1);
    });
}

#[test]
fn nobody_takes_the_lock_from_the_living() {
    loom::model(|| {
        let lock = Lock::default();
        let _guard = lock.try_lock(owner(1));
        assert!(lock.try_inherit(owner(2), &AllButOne).is_none());
        let refusal = lock.lock(owner(2), &AllButOne, Duration::ZERO).err();
        assert_eq!(refusal, Some(Refusal::HeldBy(owner(1))));
    });
}

/// Two segments of one two-word record each, and the slot that says which one has the item.
#[derive(Default)]
struct Heap {
    epoch: Epoch,
    slot: AtomicU64,
    free: AtomicU64,
    freed_at: [FreedAt; 2],
    records: [[AtomicU64; 2]; 2],
}

impl Heap {
    fn write(&self, segment: usize, value: u64) {
        self.records[segment].iter().for_each(|word| word.store(value, Relaxed));
    }
}

#[test]
fn a_confirmed_read_never_shows_reused_memory() {
    const ITEM: u64 = 7;
    loom::model(|| {
        let heap = Arc::new(Heap::default());
        heap.write(0, ITEM);
        let (for_cleaner, for_writer) = (heap.clone(), heap.clone());
        let cleaner = thread::spawn(move || {
            let heap = for_cleaner;
            heap.write(1, ITEM);
            heap.slot.store(1, Release);
            heap.epoch.retire(&heap.freed_at[0], || ());
            heap.free.store(1, Release);
        });
        let writer = thread::spawn(move || {
            if for_writer.free.load(Acquire) == 1 {
                Epoch::begin_reuse();
                for_writer.write(0, 666);
            }
        });

        let snapshot = heap.epoch.snapshot();
        let segment = heap.slot.load(Acquire) as usize;
        let copy = heap.records[segment].each_ref().map(|word| word.load(Relaxed));
        if heap.epoch.confirms(snapshot, || &heap.freed_at[segment]) {
            assert_eq!(copy, [ITEM; 2]);
        }
        cleaner.join().and(writer.join()).unwrap();
    });
}
