//! Restores whose table of hashes is too small for the log.

use kv_backup::{DiskFolder, Folder, Follower, Log, Progress, Restored, Tuning};
use kv_store::testing::{Heap, MIB, caller, key, set};
use kv_store::{Counter, Expiry, Shape, Write, Writer};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tempfile::TempDir;

const STEPS_IN_ROUND: usize = 200;

fn shape(mib: usize) -> Shape {
    Shape { heap_bytes: mib * MIB, journaled: true, ..Shape::default() }
}

fn open(folder: &TempDir) -> Log {
    let replica: Box<dyn Folder> = Box::new(DiskFolder::open(folder.path()).unwrap());
    Log::open(vec![replica], "pool").unwrap()
}

/// A heap that has gone through these steps, and its log, which has never been cleaned.
fn logged(
    mib: usize,
    steps: usize,
    mut step: impl FnMut(&Heap, &Writer<'_>, usize),
) -> (Heap, TempDir) {
    let (heap, folder) =
        (Heap::new(shape(mib), false, 1), tempfile::tempdir_in("/dev/shm").unwrap());
    let tuning = Tuning::new(mib * MIB, 100.0);
    let mut follower = Follower::new(open(&folder), &heap.store, caller(2).owner, tuning).unwrap();
    follower.round().unwrap();
    heap.with_writer(1, |writer| {
        for number in 1..=steps {
            step(&heap, writer, number);
            if number.is_multiple_of(STEPS_IN_ROUND) || number == steps {
                follower.round().unwrap();
            }
        }
    });
    drop(follower);
    (heap, folder)
}

/// The heap may grow to `memory_mib`, which leaves the restore only its smallest table.
fn restore(folder: &TempDir, heap: &Heap, memory_mib: usize) -> Restored {
    let grow_to = |bytes| {
        assert!(bytes <= memory_mib * MIB, "it asked for more than there is");
        heap.store.show_budget(memory_mib * MIB, 0);
        heap.store.grow_to(bytes, |_| Ok(())).unwrap();
    };
    let mut reports = Vec::new();
    let report = |progress: Progress| reports.push((progress.read_bytes, progress.all_bytes));
    let restored = open(folder).restore(&heap.store, &caller(1), grow_to, report).unwrap();
    assert!(reports.is_sorted() && reports.last().is_some_and(|(read, all)| read == all));
    heap.assert_sound();
    restored
}

#[test]
fn a_log_of_many_keys_restores_exactly() {
    const KEYS: usize = 200_000;
    let mut rng = SmallRng::seed_from_u64(1);
    let (old, folder) = logged(16, 1_500_000, |heap, writer, number| {
        // The keys in use shift, so that the last entries of some are in the oldest files.
        let name = key((number / 12 + rng.random_range(0..KEYS / 2)) % KEYS);
        match rng.random_range(0..10) {
            _ if number == 20_000 => writer.flush(Expiry::Never).unwrap(),
            _ if number == 1_200_000 => heap.wait(10),
            0 => _ = writer.delete(&name, None).unwrap(),
            1 => _ = writer.touch(&name, Expiry::In(rng.random_range(1..20))).unwrap(),
            _ => {
                let write = Write { flags: number as u32, ..Write::default() };
                writer.set(&name, &number.to_le_bytes(), &write).unwrap().unwrap();
            }
        }
    });
    let new = Heap::new(shape(16), false, 2);
    new.wait(10);
    assert_eq!(restore(&folder, &new, 16), Restored::Whole);
    let state = |heap: &Heap, number| {
        let (item, value) = heap.item(&key(number))?;
        Some((item.cas, item.flags, item.expires, value))
    };
    (0..KEYS).for_each(|number| assert_eq!(state(&new, number), state(&old, number), "{number}"));
    let items = (0..KEYS).filter(|&number| state(&old, number).is_some()).count();
    assert!(items > KEYS / 2 && new.count(Counter::Items) == items as u64);
}

#[test]
fn a_heap_that_cannot_grow_enough_keeps_the_newest_items() {
    const KEYS: usize = 500_000;
    let (_, folder) = logged(32, KEYS, |_, writer, number| _ = set(writer, &key(number), b"v"));
    let new = Heap::holding(5 * MIB, shape(32), true, 2);
    assert_eq!(restore(&folder, &new, 12), Restored::InPart);
    let items = new.count(Counter::Items) as usize;
    assert!(items > 120_000, "{items}");
    // The order within a round is lost.
    assert!((KEYS - items + 2 * STEPS_IN_ROUND..=KEYS).all(|it| new.item(&key(it)).is_some()));
}

#[test]
fn flushed_items_do_not_make_the_heap_grow() {
    let (_, folder) = logged(32, 10_000, |_, writer, number| match number {
        9_999 => writer.flush(Expiry::Never).unwrap(),
        _ => _ = set(writer, &key(number), &[7; 2000]),
    });
    let new = Heap::holding(5 * MIB, shape(32), false, 2);
    assert_eq!(restore(&folder, &new, 32), Restored::Whole);
    assert_eq!((new.keys(), new.store.held_bytes()), (vec![key(10_000)], 5 * MIB));
}
