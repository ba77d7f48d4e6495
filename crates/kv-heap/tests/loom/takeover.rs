//! The store's use of a revocable lock, on a bucket of two slots. In the model a lock is taken from its
//! holder at once, so every step of a holder is one at which it may have been stopped.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use kv_heap::{Intent, Owner, Predecessor, Renewal, RevocableLock, Taken};
use loom::sync::Arc;
use loom::sync::atomic::AtomicU64;
use loom::thread;

use crate::{FOR_EVER, waiter};

/// A slot is `place << 8 | content`. Moving a record, or emptying a slot anew, changes only its place.
const PLACE: u64 = 1 << 8;
const EMPTY: u64 = 0;

#[derive(Default)]
struct Bucket {
    lock: RevocableLock,
    slots: [AtomicU64; 2],
    intents: [Intent; 3],
}

struct Writer<'a> {
    bucket: &'a Bucket,
    number: usize,
    taken: Taken<'a>,
}

impl Bucket {
    /// `None` if the writer was overtaken while it fenced the others.
    fn lock(&self, number: usize) -> Option<Writer<'_>> {
        let taken =
            self.lock.lock(&waiter(Owner::newer(1).thread(number as u16), FOR_EVER)).unwrap();
        let mut writer = Writer { bucket: self, number, taken };
        if writer.taken.from != Predecessor::None {
            Intent::before_reading();
            for (target, expected) in self.intents.iter().filter_map(Intent::read) {
                let slot = target as usize - 1;
                if self.slots[slot].load(Acquire) == expected
                    && writer.swap(slot, expected, expected + PLACE) == Renewal::Revoked
                {
                    return None;
                }
            }
        }
        Some(writer)
    }

    fn contents(&self) -> [u64; 2] {
        self.slots.each_ref().map(|slot| slot.load(Acquire) % PLACE)
    }
}

impl Writer<'_> {
    fn swap(&mut self, slot: usize, expected: u64, new: u64) -> Renewal {
        let (intent, word) = (&self.bucket.intents[self.number], &self.bucket.slots[slot]);
        intent.announce(slot as u64 + 1, expected);
        self.taken.counter += 1;
        let (from, to) = (self.taken.counter - 1, self.taken.counter);
        let mut result = self.taken.hold.renew(from, to, || word.load(Acquire) == expected);
        if result == Renewal::Granted
            && word.compare_exchange(expected, new, SeqCst, Acquire).is_err()
        {
            result = Renewal::Changed;
        }
        intent.withdraw();
        result
    }
}

/// One attempt at adding the key. Each writer would put it in another slot, so the exchanges alone
/// do not keep it from being there twice.
fn add(bucket: &Bucket, number: usize) -> bool {
    let Some(mut writer) = bucket.lock(number) else { return false };
    let slots = bucket.slots.each_ref().map(|slot| slot.load(Acquire));
    slots.iter().all(|slot| slot % PLACE == EMPTY)
        && writer.swap(number % 2, slots[number % 2], 1 + number as u64) == Renewal::Granted
}

fn check_adds(writers: usize, preemptions: Option<usize>) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = preemptions;
    model.check(move || {
        let bucket = Arc::new(Bucket::default());
        let spawn = |number| {
            let bucket = bucket.clone();
            thread::spawn(move || add(&bucket, number))
        };
        let others: Vec<_> = (1..writers).map(spawn).collect();
        let mut added = vec![add(&bucket, 0)];
        added.extend(others.into_iter().map(|other| other.join().unwrap()));
        let mut expected = [EMPTY; 2];
        for number in (0..writers).filter(|&number| added[number]) {
            assert_eq!(expected, [EMPTY; 2], "the key was added twice");
            expected[number % 2] = 1 + number as u64;
        }
        assert_eq!(bucket.contents(), expected);
        assert_eq!(bucket.lock.holder(), None);
    });
}

#[test]
fn a_key_is_added_once_however_two_writers_overtake_each_other() {
    check_adds(2, Some(4));
}

#[test]
fn so_it_is_when_a_third_overtakes_the_second() {
    check_adds(3, Some(2));
}

/// A cleaner moves the record away, and reuses its place unless an intent pins that. A second writer
/// then stores another value in the very same place.
#[test]
fn a_sleeper_never_replaces_a_later_value_in_the_same_place() {
    const FIRST: u64 = PLACE + 1;
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(4);
    model.check(|| {
        let (bucket, value) = (Arc::new(Bucket::default()), Arc::new(AtomicU64::new(10)));
        bucket.slots[0].store(FIRST, Relaxed);
        let (their_bucket, their_value) = (bucket.clone(), value.clone());
        let others = thread::spawn(move || {
            let (bucket, moved) = (their_bucket, FIRST + 9 * PLACE);
            bucket.slots[0].compare_exchange(FIRST, moved, SeqCst, Acquire).ok()?;
            Intent::before_reading();
            if bucket.intents[0].read().is_some() {
                return None;
            }
            let mut writer = bucket.lock(1)?;
            their_value.store(20, Relaxed);
            (writer.swap(0, moved, FIRST) == Renewal::Granted).then_some(())
        });
        let replaced = bucket.lock(0).and_then(|mut writer| {
            let (seen, old) = (bucket.slots[0].load(Acquire), value.load(Relaxed));
            (seen == FIRST && writer.swap(0, FIRST, 5 * PLACE + 2) == Renewal::Granted)
                .then_some(old)
        });
        let is_stored_again = others.join().unwrap().is_some();
        assert!(!(is_stored_again && replaced == Some(10)), "the second value was lost");
    });
}
