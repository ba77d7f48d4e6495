//! The locks and the read validation under every interleaving that the memory model allows.
#![cfg(loom)]

mod handoff;
mod takeover;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use kv_heap::{
    Epoch, FreedAt, Insistence, Life, Liveness, Lock, Owner, Predecessor, Refusal, RevocableLock,
    Waiter,
};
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

fn waiter(owner: Owner, timeout: Duration) -> Waiter<'static> {
    Waiter {
        owner,
        insistence: Insistence::USUAL,
        liveness: &AllButOne,
        timeout,
        may_take: &|_| true,
    }
}

#[test]
fn exactly_one_thread_inherits_a_lane_from_the_dead() {
    loom::model(|| {
        let lock = Arc::new(Lock::default());
        std::mem::forget(lock.try_lock(owner(DEAD)));
        let inherit = |lock: Arc<Lock>, number| {
            lock.try_inherit(owner(number), &AllButOne).map(std::mem::forget)
        };
        let for_other = lock.clone();
        let other = thread::spawn(move || inherit(for_other, 1));
        assert_ne!(inherit(lock, 2), other.join().unwrap());
    });
}

/// Two owners of the 0.1 release count under the lock. Returns how many inherited it.
fn contend(lock: RevocableLock) -> usize {
    let shared = Arc::new((lock, UnsafeCell::new(0)));
    let count = |shared: Arc<(RevocableLock, UnsafeCell<u32>)>, number| {
        let taken = shared.0.lock(&waiter(owner(number), FOR_EVER)).unwrap();
        // SAFETY: loom fails the test if the accesses are not ordered.
        shared.1.with_mut(|count| unsafe { *count += 1 });
        usize::from(taken.from != Predecessor::None)
    };
    let for_other = shared.clone();
    let other = thread::spawn(move || count(for_other, 1));
    let inherited = count(shared.clone(), 2) + other.join().unwrap();
    // SAFETY: as above.
    assert_eq!(shared.1.with(|count| unsafe { *count }), 2);
    assert!(shared.0.is_idle());
    inherited
}

#[test]
fn the_lock_excludes_owners_that_cannot_be_fenced() {
    loom::model(|| assert_eq!(contend(RevocableLock::default()), 0));
}

#[test]
fn exactly_one_waiter_inherits_from_the_dead() {
    loom::model(|| {
        let lock = RevocableLock::default();
        std::mem::forget(lock.try_lock(owner(DEAD)));
        assert_eq!(contend(lock), 1);
    });
}

#[test]
fn nobody_takes_the_lock_from_a_living_legacy_owner() {
    loom::model(|| {
        let lock = RevocableLock::default();
        let _taken = lock.try_lock(owner(1));
        let refusal = lock.lock(&waiter(Owner::newer(2), Duration::ZERO)).err();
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
