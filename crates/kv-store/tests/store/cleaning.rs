use kv_store::{Counter, Error, Expiry, Write};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use kv_store::testing::{Heap, MIB, key, pattern, set};

#[test]
fn a_full_cache_takes_every_write_without_a_bookkeeper() {
    let heap = Heap::cache(8);
    let mut rng = SmallRng::seed_from_u64(1);
    heap.with_writer(1, |writer| {
        for number in 0..200_000 {
            let len = if rng.random_ratio(1, 2000) {
                rng.random_range(0..MIB)
            } else {
                rng.random_range(0..300)
            };
            let value = pattern(number, len);
            set(writer, &key(number), &value);
            // Reading everything makes everything hot, which is the hardest case.
            assert!(heap.value(&key(number)) == Some(value));
        }
    });
    assert!(heap.count(Counter::Evictions) > 100_000);
    heap.assert_sound();
}

#[test]
fn nothing_is_evicted_while_compaction_would_do() {
    let heap = Heap::cache(16);
    let (mut rng, value) = (SmallRng::seed_from_u64(2), pattern(0, 200));
    let keys = 16 * MIB * 65 / 100 / 240;
    heap.with_writer(1, |writer| {
        (0..keys).for_each(|number| _ = set(writer, &key(number), &value));
        (0..10 * keys).for_each(|_| _ = set(writer, &key(rng.random_range(0..keys)), &value));
    });
    assert_eq!((heap.count(Counter::Evictions), heap.keys().len()), (0, keys));
}

#[test]
fn expired_and_flushed_items_give_their_space_back_unread() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        for number in 0..20_000 {
            let expiry = if number % 2 == 0 { Expiry::In(10) } else { Expiry::Never };
            let len = if number % 5000 == 0 { 100_000 } else { 100 };
            writer
                .set(&key(number), &pattern(0, len), &Write { expiry, ..Write::default() })
                .unwrap()
                .unwrap();
        }
        heap.wait(14);
        heap.settle();
        assert_eq!((heap.value(&key(2)), heap.count(Counter::GetExpired)), (None, 1));
        heap.wait(1);
        heap.settle();
        assert_eq!(heap.count(Counter::Items), 10_000);
        writer.flush(Expiry::Never).unwrap();
    });
    heap.settle();
    assert_eq!([Counter::Items, Counter::Bytes].map(|gauge| heap.count(gauge)), [0, 0]);
    let stats = heap.store.stats();
    assert!(stats.segments - stats.free_segments < 10, "{stats:?}");
}

#[test]
fn the_index_grows_and_shrinks() {
    let heap = Heap::without_eviction(32);
    heap.with_writer(1, |writer| {
        (0..400_000).for_each(|number| _ = set(writer, &key(number), b""));
        let grown = heap.store.stats().index_bytes;
        (1000..400_000).for_each(|number| writer.delete(&key(number), None).unwrap().unwrap());
        heap.settle();
        let shrunk = heap.store.stats().index_bytes;
        assert!(grown > 400_000 * 8 && shrunk < grown / 8, "{grown} became {shrunk}");
    });
    assert_eq!(heap.keys().len(), 1000);
    heap.assert_sound();
}

#[test]
fn a_full_store_refuses_writes_keeps_old_values_and_still_deletes() {
    let heap = Heap::without_eviction(8);
    heap.with_writer(1, |writer| {
        let write =
            |number, len| writer.set(&key(number), &pattern(number, len), &Write::default());
        let stored = (0..).take_while(|&number| write(number, 1000).is_ok()).count();
        assert!(stored * 1000 > 8 * MIB * 85 / 100, "{stored}");
        assert_eq!(write(0, 200_000), Err(Error::OutOfMemory));
        assert!((0..stored).all(|number| heap.value(&key(number)) == Some(pattern(number, 1000))));
        (0..stored)
            .step_by(10)
            .for_each(|number| writer.delete(&key(number), None).unwrap().unwrap());
        assert!(write(0, 200_000).is_ok());
    });
    heap.assert_sound();
}

#[test]
fn the_far_end_of_a_terabyte_heap_is_addressable() {
    use std::os::unix::fs::FileExt;
    let heap = Heap::cache(1 << 20);
    heap.store.withhold_all_but_last(32);
    heap.with_writer(1, |writer| set(writer, b"far", b"at the far end"));
    assert_eq!(heap.value(b"far").unwrap(), b"at the far end");
    let mut tail = vec![0; 32 * MIB];
    heap.file.read_exact_at(&mut tail, (1 << 40) - 32 * MIB as u64).unwrap();
    assert!(tail.windows(14).any(|bytes| bytes == b"at the far end"));
}

#[test]
fn expired_items_go_before_any_live_one() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        // One in ten expires, which is too little for compacting to pay, were they merely dead.
        for number in 0..6500 {
            let expiry = if number % 10 == 0 { Expiry::In(5) } else { Expiry::Never };
            writer
                .set(&key(number), &[0; 1000], &Write { expiry, ..Write::default() })
                .unwrap()
                .unwrap();
        }
        heap.wait(5);
        (6500..)
            .take_while(|_| heap.count(Counter::Evictions) == 0)
            .for_each(|number| _ = set(writer, &key(number), &[0; 1000]));
    });
    assert_eq!(heap.count(Counter::Reclaimed), 650);
}

#[test]
fn an_item_that_returns_soon_after_its_eviction_outlasts_the_next_scan() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        let mut others = (1..).map(key);
        let mut scan =
            |count| others.by_ref().take(count).for_each(|key| _ = set(writer, &key, &[0; 1000]));
        set(writer, b"returning", &[0; 1000]);
        scan(9000);
        assert_eq!(heap.value(b"returning"), None);
        set(writer, b"returning", &[0; 1000]);
        scan(30_000);
    });
    assert!(heap.value(b"returning").is_some());
}

#[test]
fn an_item_pays_only_for_the_fields_that_it_has() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        for (flags, expiry, value_bytes) in [
            (0, Expiry::Never, 45),
            (1, Expiry::Never, 41),
            (0, Expiry::In(9), 41),
            (1, Expiry::In(9), 37),
        ] {
            writer
                .set(b"key", &vec![0; value_bytes], &Write { flags, expiry, ..Write::default() })
                .unwrap()
                .unwrap();
            assert_eq!(heap.count(Counter::Bytes), 64);
        }
    });
}

fn cleaning_figure(heap: &Heap, name: &str) -> u64 {
    heap.store.cleaning_figures().find(|figure| figure.0 == name).unwrap().1
}

#[test]
fn a_scan_is_counted_with_what_it_checks_and_drops() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        for number in 0..100 {
            let expiry = if number < 30 { Expiry::In(1) } else { Expiry::Never };
            writer.set(&key(number), b"", &Write { expiry, ..Write::default() }).unwrap().unwrap();
        }
    });
    heap.wait(10);
    heap.settle();
    let names = ["lru_crawler_starts", "crawler_items_checked", "crawler_reclaimed"];
    assert_eq!(names.map(|name| cleaning_figure(&heap, name)), [1, 100, 30]);
}

#[test]
fn evictions_and_moves_are_counted_by_kind() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        let expiring = Write { expiry: Expiry::In(1000), ..Write::default() };
        (0..7).for_each(|number| _ = writer.set(&key(number), &[0; 1000], &expiring).unwrap());
        set(writer, b"hot", &[0; 1000]);
        for number in 7..40_000 {
            set(writer, &key(number), &[0; 1000]);
            assert!(writer.reader().head(b"hot").unwrap().is_some());
        }
    });
    let names = ["evicted_nonzero", "evicted_active", "moves_to_warm", "crawler_reclaimed"];
    assert_eq!(names.map(|name| cleaning_figure(&heap, name)), [7, 0, 1, 0]);
}
