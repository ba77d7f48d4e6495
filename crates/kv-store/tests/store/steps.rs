//! Cleaning in steps, as writers do with no bookkeeper.

use std::os::unix::fs::FileExt;
use std::time::Instant;

use kv_store::testing::{Heap, MIB, key, pattern};
use kv_store::{Backlog, Counter, Expiry, Write, Writer};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

struct Stepper<'w, 'a> {
    writer: &'w Writer<'a>,
    backlog: Backlog,
}

impl Stepper<'_, '_> {
    fn set(&mut self, number: usize, value: &[u8], expiry: Expiry) {
        let write = Write { expiry, ..Write::default() };
        self.writer.set(&key(number), value, &write).unwrap().unwrap();
        if self.backlog.add(value.len()) {
            self.writer.clean_step(&mut self.backlog).unwrap();
        }
    }
}

fn stepping(heap: &Heap, work: impl FnOnce(&mut Stepper<'_, '_>)) {
    heap.with_writer(1, |writer| work(&mut Stepper { writer, backlog: Backlog::default() }));
}

#[test]
fn small_steps_keep_ahead_of_the_writes() {
    let heap = Heap::cache(16);
    stepping(&heap, |stepper| {
        let mut evicted = 0;
        for number in 0..300_000 {
            stepper.set(number, &pattern(number, 100), Expiry::Never);
            // No two of these sets are both followed by a step.
            if number % 16 == 0 {
                let before = std::mem::replace(&mut evicted, heap.store.total(Counter::Evictions));
                assert!(evicted - before < 128, "{} went at once", evicted - before);
            }
        }
    });
    assert!(heap.count(Counter::Evictions) > 150_000);
    assert_eq!(heap.count(Counter::DirectReclaims), 0, "a writer ran out of room");
    heap.assert_sound();
}

#[test]
fn items_that_are_read_outlast_those_that_are_not() {
    let heap = Heap::cache(8);
    stepping(&heap, |stepper| {
        for number in 0..200_000 {
            stepper.set(number, &pattern(number, 100), Expiry::Never);
            let hot = number % 2000;
            assert_eq!(heap.value(&key(hot)), Some(pattern(hot, 100)), "after {number}");
        }
    });
    assert_eq!(heap.value(&key(3000)), None);
}

#[test]
fn compaction_in_steps_loses_nothing() {
    let (heap, mut rng) = (Heap::cache(8), SmallRng::seed_from_u64(1));
    let mut latest = vec![0; 8 * MIB * 6 / 10 / 240];
    stepping(&heap, |stepper| {
        for round in 0..10 * latest.len() {
            let number =
                if round < latest.len() { round } else { rng.random_range(0..latest.len()) };
            latest[number] = round;
            stepper.set(number, &pattern(round, 200), Expiry::Never);
        }
    });
    for (number, &round) in latest.iter().enumerate() {
        assert_eq!(heap.value(&key(number)), Some(pattern(round, 200)));
    }
    heap.assert_sound();
}

#[test]
fn a_scan_in_steps_drops_what_has_expired_and_comes_back_for_the_rest() {
    let heap = Heap::cache(8);
    let write_until_reclaimed = |stepper: &mut Stepper<'_, '_>, count| {
        let reclaimed = || heap.store.total(Counter::Reclaimed);
        let began = Instant::now();
        (0..)
            .take_while(|_| reclaimed() < count && began.elapsed().as_secs() < 60)
            .for_each(|_| stepper.set(0, b"", Expiry::Never));
        assert_eq!(reclaimed(), count);
    };
    stepping(&heap, |stepper| {
        for number in 1..=20_000 {
            // The later ones are few, so most steps meet none.
            let seconds =
                [(2, 10), (1001, 500)].into_iter().find(|(one_in, _)| number % one_in == 0);
            stepper.set(number, &[0; 100], seconds.map_or(Expiry::Never, |it| Expiry::In(it.1)));
        }
        heap.wait(15);
        write_until_reclaimed(stepper, 10_000);
        heap.wait(490);
        write_until_reclaimed(stepper, 10_010);
    });
    assert_eq!(heap.keys().len(), 9991);
    heap.assert_sound();
}

/// A note that is damaged in any one word must cost no item.
#[test]
fn a_wrong_note_of_progress_frees_nothing_that_lives() {
    // The first cleaner's note, by docs/formats.md.
    const NOTE: u64 = 4096 + 128 + 704 * 64 + 32;
    let (heap, mut rng) = (Heap::cache(8), SmallRng::seed_from_u64(2));
    let (keys, mut damaged) = (8 * MIB / 2 / 240, 0);
    stepping(&heap, |stepper| {
        for round in 0..12 * keys {
            let number = if round < keys { round } else { rng.random_range(0..keys) };
            stepper.set(number, &pattern(number, 200), Expiry::Never);
            let mut victim = [0; 4];
            if round % 50 == 0
                && heap.file.read_exact_at(&mut victim, NOTE).is_ok()
                && victim != [0; 4]
            {
                // Neither another plan, which might evict, nor a stamp, which ends the note.
                let (word, value) = (rng.random_range(2..8), 8 * rng.random_range(0..9000u32));
                heap.file.write_all_at(&value.to_le_bytes(), NOTE + 4 * word).unwrap();
                damaged += 1;
            }
        }
    });
    assert!(damaged > 100);
    assert!((0..keys).all(|number| heap.value(&key(number)) == Some(pattern(number, 200))));
    heap.assert_sound();
}
