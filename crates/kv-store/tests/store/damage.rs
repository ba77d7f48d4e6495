//! Random bytes over any part of the heap: no call panics or hangs, and repair succeeds.

use std::os::unix::fs::FileExt;

use kv_store::{Arithmetic, Backlog, Counter, Expiry, Mode, Problem, Settings, Write};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use kv_store::testing::{Heap, MIB, key, pattern, set};

const KEYS: usize = 20_000;

fn value(number: usize) -> Vec<u8> {
    pattern(number, if number.is_multiple_of(4000) { 70_000 } else { number % 300 })
}

fn filled() -> Heap {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        (0..KEYS).for_each(|number| _ = set(writer, &key(number), &value(number)))
    });
    heap
}

fn scribble(heap: &Heap, rng: &mut SmallRng) {
    let end = [512, 30_000, 256 << 10, 8 * MIB][rng.random_range(0..4)];
    let offset = rng.random_range(128..end);
    let mut bytes = vec![0; (1 << rng.random_range(0..17)).min(8 * MIB - offset)];
    match rng.random_range(0..6) {
        0 => {}
        1 => bytes.fill(0xff),
        _ => rng.fill(&mut bytes[..]),
    }
    heap.file.write_all_at(&bytes, offset as u64).unwrap();
}

fn assert_no_wrong_value(heap: &Heap) -> usize {
    let mut out = vec![0; MIB];
    let reader = heap.store.reader(()).verifying(true);
    let hits = (0..KEYS).filter(|&number| {
        let item = reader.get(&key(number), &mut out).unwrap_or(None);
        item.inspect(|item| assert!(out[..item.len] == value(number))).is_some()
    });
    hits.count()
}

#[test]
fn calls_survive_damage_and_repair_mends_it() {
    let first = std::env::var("KV_SEED").map_or(0, |seed| seed.parse().unwrap());
    for seed in first..first + 120 {
        println!("seed {seed}");
        let (heap, mut rng) = (filled(), SmallRng::seed_from_u64(seed));
        (0..rng.random_range(1..6)).for_each(|_| scribble(&heap, &mut rng));
        assert_no_wrong_value(&heap);
        heap.with_writer(1, |writer| {
            for _ in 0..if seed % 2 == 0 { 40_000 } else { 0 } {
                let number = rng.random_range(0..KEYS);
                let key = key(number);
                if number % 16 == 0 {
                    let _ = writer.clean_step(&mut Backlog::default());
                }
                let _ = match rng.random_range(0..8) {
                    0 => writer.delete(&key, None).is_ok(),
                    1 => writer.touch(&key, Expiry::In(100)).is_ok(),
                    2 => writer
                        .count(
                            b"n",
                            &Arithmetic {
                                initial: Some((0, Expiry::Never)),
                                ..Arithmetic::default()
                            },
                        )
                        .is_ok(),
                    3 => writer
                        .set(&key, b"", &Write { mode: Mode::Append, ..Write::default() })
                        .is_ok(),
                    4 => writer.reader().get(&key, &mut [0; 400]).is_ok(),
                    _ => writer.set(&key, &value(number), &Write::default()).is_ok(),
                };
            }
            heap.keys();
            heap.store.configure(Settings::default());
            assert_eq!(writer.repair(|| ()).unwrap().problems, []);
            assert_no_wrong_value(&heap);
            (0..KEYS).for_each(|number| _ = set(writer, &key(number), &value(number)));
        });
        heap.assert_sound();
    }
}

#[test]
fn one_flipped_bit_costs_one_item() {
    for by_repair in [true, false] {
        let heap = filled();
        let mut bytes = vec![0; 8 * MIB];
        heap.file.read_exact_at(&mut bytes, 0).unwrap();
        let victim = value(299);
        let offset = bytes.windows(victim.len()).position(|window| window == victim).unwrap();
        heap.file.write_all_at(&[victim[0] ^ 1], offset as u64).unwrap();
        let problems = heap.store.check(|| ()).unwrap().problems;
        assert!(
            matches!(problems[..], [Problem::Record { .. }, Problem::Entry { .. }]),
            "{problems:?}"
        );
        heap.with_writer(1, |writer| {
            if by_repair {
                writer.repair(|| ()).unwrap();
            } else {
                // Overwriting its neighbours makes the cleaner come by.
                let mut rng = SmallRng::seed_from_u64(0);
                for number in
                    (0..10 * KEYS).map(|_| rng.random_range(0..KEYS)).filter(|&n| n != 299)
                {
                    set(writer, &key(number), &value(number));
                }
            }
        });
        assert!(heap.count(Counter::DamageFound) > 0);
        assert_eq!(heap.store.check(|| ()).unwrap().problems, []);
        assert_eq!((assert_no_wrong_value(&heap), heap.value(&key(299))), (KEYS - 1, None));
    }
}

/// So few that no table has been outgrown, and every segment in use has something live.
const FEW_KEYS: usize = 1000;

/// The offsets of the directory, and of the descriptor of the log's first segment.
fn find_tables(heap: &Heap) -> (u64, u64) {
    let (mut bytes, geometry) = (vec![0; MIB], heap.store.geometry());
    heap.file.read_exact_at(&mut bytes, 0).unwrap();
    let states: [&[u8]; 3] = [b"free seg", b"open s", b"sealed s"];
    let is_descriptor = |line: &[u8]| states.iter().any(|state| line[..8].ends_with(state));
    let first = bytes.chunks(64).position(is_descriptor).unwrap();
    let unused = geometry.log_start() / geometry.segment_bytes();
    // Each bucket has 28 bytes before the descriptors.
    (((first - unused) * 64 - geometry.buckets * 28) as u64, first as u64 * 64)
}

fn fill_and_lose_descriptors(heap: &Heap) -> u64 {
    heap.with_writer(1, |writer| {
        (0..FEW_KEYS).for_each(|number| _ = set(writer, &key(number), &value(number)))
    });
    let (directory, descriptors) = find_tables(heap);
    let noise = pattern(1, heap.store.geometry().segments() * 64);
    heap.file.write_all_at(&noise, descriptors).unwrap();
    directory
}

fn repair_a_table(heap: &Heap) {
    let problems = heap.store.check(|| ()).unwrap().problems;
    assert!(problems.iter().any(|problem| matches!(problem, Problem::Bucket { .. })));
    heap.with_writer(1, |writer| assert_eq!(writer.repair(|| ()).unwrap().problems, []));
}

#[test]
fn repair_finds_room_when_no_segment_is_known_to_be_free() {
    for heap in [Heap::cache(8), Heap::without_eviction(8)] {
        heap.file.write_all_at(&[0xfe; 8], fill_and_lose_descriptors(&heap)).unwrap();
        let kept = assert_no_wrong_value(&heap);
        repair_a_table(&heap);
        assert!(kept > FEW_KEYS - 20 && assert_no_wrong_value(&heap) == kept);
    }
}

#[test]
fn writers_find_room_when_no_segment_is_known_to_be_free() {
    for heap in [Heap::cache(8), Heap::without_eviction(8)] {
        fill_and_lose_descriptors(&heap);
        heap.with_writer(1, |writer| set(writer, b"later", b"x"));
        assert_eq!(assert_no_wrong_value(&heap), FEW_KEYS);
    }
}

#[test]
fn repair_finds_room_in_a_full_store() {
    let heap = Heap::without_eviction(8);
    heap.with_writer(1, |writer| {
        (0..).find(|&number| writer.set(&key(number), b"", &Write::default()).is_err())
    });
    let (mut entry, (directory, descriptors)) = ([0; 8], find_tables(&heap));
    heap.file.read_exact_at(&mut entry, directory).unwrap();
    // The table now seems a line longer, and no open segment can take a copy of it.
    let longer = u64::from_le_bytes(entry) + (1 << 40);
    heap.file.write_all_at(&longer.to_le_bytes(), directory).unwrap();
    for at in (descriptors..).step_by(64).take(heap.store.geometry().segments()) {
        heap.file.read_exact_at(&mut entry, at).unwrap();
        if entry.ends_with(b"open s") {
            heap.file.write_all_at(b"sealed s", at).unwrap();
        }
    }
    repair_a_table(&heap);
}

/// The cleaner does not verify dead records, so a wrong length in one could make it skip the living.
#[test]
fn a_dead_records_damaged_length_hides_no_live_one() {
    const RECORD_BYTES: usize = 128;
    let heap = Heap::without_eviction(8);
    let (name, value) =
        (|number| format!("{number:08}").into_bytes(), |number| pattern(number, RECORD_BYTES - 24));
    heap.with_writer(1, |writer| {
        (0..1000).for_each(|number| _ = set(writer, &name(number), &value(number)));
        (0..1000)
            .step_by(2)
            .for_each(|number| writer.delete(&name(number), None).unwrap().unwrap());
        let mut bytes = vec![0; 8 * MIB];
        heap.file.read_exact_at(&mut bytes, 0).unwrap();
        let record = bytes.windows(8).position(|window| window == name(10)).unwrap() - 16;
        heap.file.write_all_at(&[(2 * RECORD_BYTES - 24) as u8], record as u64 + 4).unwrap();
        // Fills the heap, so that every segment with dead space is cleaned.
        (1000..)
            .take_while(|&number| {
                writer.set(&name(number), &value(number), &Write::default()).is_ok()
            })
            .count();
    });
    assert!((1..1000).step_by(2).all(|number| heap.value(&name(number)) == Some(value(number))));
    assert_eq!(heap.count(Counter::DamageFound), 1);
    heap.assert_sound();
}
