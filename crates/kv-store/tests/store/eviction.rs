//! What a cache keeps, and what a full store still takes.

use std::ops::Range;

use kv_store::testing::{Heap, MIB, key, pattern, set};
use kv_store::{Arithmetic, Counter, Error, Expiry, Settings, Write, Writer};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// About how many of these a cache of 16 MiB holds.
const VALUE: [u8; 1000] = [7; 1000];
const CAPACITY: usize = 14_000;
const NEW: usize = 1_000_000;

fn write(writer: &Writer<'_>, keys: Range<usize>) {
    keys.for_each(|number| _ = set(writer, &key(number), &VALUE));
}

/// Returns how many were there.
fn read(writer: &Writer<'_>, keys: Range<usize>) -> usize {
    keys.filter(|&number| writer.reader().head(&key(number)).unwrap().is_some()).count()
}

/// Ways to fill a cache with items that were in use, and are not any more.
const PASTS: [fn(&Writer<'_>); 3] = [
    |writer| {
        for first in (0..2 * CAPACITY).step_by(50) {
            write(writer, first..first + 50);
            (0..3).for_each(|_| _ = read(writer, first..first + 50));
        }
    },
    |writer| {
        write(writer, 0..CAPACITY + 2000);
        (0..3).for_each(|_| _ = read(writer, 0..CAPACITY + 2000));
    },
    |writer| {
        write(writer, 0..CAPACITY - 1000);
        read(writer, 0..CAPACITY);
        write(writer, CAPACITY..CAPACITY + 2000);
        (0..3).for_each(|_| _ = read(writer, 0..CAPACITY + 2000));
    },
];

#[test]
fn a_new_item_outlasts_old_ones_that_nobody_reads() {
    for (number, past) in PASTS.iter().enumerate() {
        Heap::cache(16).with_writer(1, |writer| {
            past(writer);
            write(writer, NEW..NEW + CAPACITY / 5);
            assert_eq!(read(writer, NEW..NEW + CAPACITY / 5), CAPACITY / 5, "past {number}");
        });
    }
}

#[test]
fn a_large_value_outlasts_the_next_small_ones() {
    for (past, len) in PASTS.iter().flat_map(|past| [(past, 2 * MIB), (past, 7 * MIB)]) {
        let heap = Heap::cache(16);
        heap.store.configure(Settings { max_value_bytes: 8 * MIB, ..heap.store.settings() });
        heap.with_writer(1, |writer| {
            past(writer);
            set(writer, b"large", &pattern(1, len));
            write(writer, NEW..NEW + 500);
        });
        assert!(heap.value(b"large") == Some(pattern(1, len)), "{len} bytes");
    }
}

#[test]
fn a_hot_set_that_is_being_read_survives_a_scan() {
    for (hot, period) in
        [(CAPACITY / 5, CAPACITY), (CAPACITY / 2, CAPACITY / 2), (CAPACITY * 4 / 5, 500)]
    {
        Heap::cache(16).with_writer(1, |writer| {
            write(writer, 0..hot);
            for first in (NEW..NEW + 5 * CAPACITY).step_by(period) {
                assert_eq!(read(writer, 0..hot), hot, "read after every {period}");
                write(writer, first..first + period);
            }
        });
    }
}

#[test]
fn the_queues_follow_a_load_that_turns_from_frequency_to_recency_and_back() {
    let (heap, mut rng, mut fresh) = (Heap::cache(16), SmallRng::seed_from_u64(1), NEW);
    let mut miss_ratio = |is_recent: bool| {
        let mut next = || match is_recent {
            // Half of the requests are for one of the newest keys, which fill 60% of the cache.
            true if rng.random() => fresh - rng.random_range(0..CAPACITY * 3 / 5),
            true => (fresh += 1, fresh).1,
            // Three requests in four are for keys that fill 80% of it, and the rest never come again.
            false if rng.random_ratio(3, 4) => rng.random_range(0..CAPACITY * 4 / 5),
            false => (fresh += 1, fresh).1,
        };
        heap.with_writer(1, |writer| {
            let mut misses = |requests| {
                let keys = std::iter::repeat_with(&mut next).take(requests);
                let missed = keys.filter(|&number| read(writer, number..number + 1) == 0);
                missed.map(|number| write(writer, number..number + 1)).count()
            };
            misses(20 * CAPACITY);
            misses(4 * CAPACITY) as f64 / (4 * CAPACITY) as f64
        })
    };
    // The least possible are 0.25 and 0.5.
    for (is_recent, most) in [(false, 0.27), (true, 0.53), (false, 0.27)] {
        let ratio = miss_ratio(is_recent);
        assert!(ratio < most, "{ratio} with recency {is_recent}");
    }
}

#[test]
fn a_full_store_takes_writes_that_need_no_more_room_than_they_free() {
    for lens in [1000..1001, 30..31, 10..3000] {
        let (heap, mut rng) = (Heap::without_eviction(8), SmallRng::seed_from_u64(1));
        heap.with_writer(1, |writer| {
            let (how, mut stored) =
                (Write { expiry: Expiry::In(900), ..Write::default() }, Vec::new());
            set(writer, b"counter", b"0");
            set(writer, b"chunked", &pattern(0, 50_000));
            let mut add = |rng: &mut SmallRng| {
                let len = rng.random_range(lens.clone());
                writer.set(&key(stored.len()), &pattern(0, len), &how).map(|_| stored.push(len))
            };
            while add(&mut rng).is_ok() {}
            let mut added = 0;
            for round in 0..3000 {
                let (number, expiry) =
                    (rng.random_range(0..stored.len()), Expiry::In(1000 + round));
                writer.touch(&key(number), expiry).unwrap().unwrap();
                writer.touch(b"chunked", expiry).unwrap().unwrap();
                writer
                    .count(b"counter", &Arithmetic { delta: 1 << 40, ..Arithmetic::default() })
                    .unwrap()
                    .unwrap();
                writer.set(&key(number), &pattern(1, stored[number]), &how).unwrap().unwrap();
                match writer.set(&key(NEW + round as usize), &VALUE, &how) {
                    Ok(_) => added += 1,
                    Err(error) => assert_eq!(error, Error::OutOfMemory),
                }
            }
            assert!(added < 200, "it was not full");
        });
        assert_eq!(heap.count(Counter::Evictions), 0);
        heap.assert_sound();
    }
}

#[test]
fn a_large_value_that_comes_back_is_recognised_though_its_chunks_crowd_out_its_ghost() {
    let (heap, value) = (Heap::cache(16), vec![0; 200_000]);
    heap.with_writer(1, |writer| {
        let (mut oldest, mut returns) = (0, 0);
        for number in 0..130 {
            set(writer, &key(number), &value);
            if heap.offset_of(&key(oldest)).is_none() {
                set(writer, &key(oldest), &value);
                (oldest, returns) = (oldest + 3, returns + 1);
            }
        }
        assert!(returns > 20);
        assert_eq!(heap.count(Counter::NearMisses), returns);
    });
}

#[test]
fn evicting_large_values_that_nobody_has_read_copies_little() {
    let (heap, value) = (Heap::cache(16), vec![0; 100_000]);
    heap.with_writer(1, |writer| (0..500).for_each(|number| _ = set(writer, &key(number), &value)));
    assert!(heap.count(Counter::Evictions) > 300);
    // Tables are moved, as the chunks make them grow.
    let moved = heap.count(Counter::BytesMoved);
    assert!(moved < 5 * MIB as u64, "{moved}");
}

#[test]
fn a_full_store_replaces_chunks_with_one_record_and_keeps_them_if_it_refuses() {
    let heap = Heap::without_eviction(8);
    heap.with_writer(1, |writer| {
        let put =
            |number, len| writer.set(&key(number), &pattern(len, len), &Write::default()).map(drop);
        put(NEW, 100_000).unwrap();
        assert_eq!((0..).find_map(|number| put(number, 1000).err()), Some(Error::OutOfMemory));
        assert_eq!(put(NEW, 99_999), Err(Error::OutOfMemory));
        assert!(heap.value(&key(NEW)) == Some(pattern(100_000, 100_000)));
        // Whatever room the refused chunks have left is used up again.
        assert!((2 * NEW..).any(|number| put(number, 1000).is_err()));
        put(NEW, 4000).unwrap();
    });
    assert_eq!(heap.value(&key(NEW)), Some(pattern(4000, 4000)));
    heap.assert_sound();
}
