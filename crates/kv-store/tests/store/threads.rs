use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use kv_store::testing::{Heap, key, pattern, set};

/// A value that says how it should read.
fn sealed(seed: usize, len: usize) -> Vec<u8> {
    [&seed.to_le_bytes()[..], &pattern(seed, len)].concat()
}

fn hammer(heap: &Heap, keys: usize) {
    let done = AtomicBool::new(false);
    let work = |owner: u64| {
        let mut rng = SmallRng::seed_from_u64(owner);
        heap.with_writer(owner, |writer| {
            for round in 0..100_000 {
                let number = rng.random_range(0..keys);
                if rng.random_ratio(1, 10) {
                    let _ = writer.delete(&key(number), None).unwrap();
                } else if rng.random() {
                    let len = rng.random_range(0..if number % 500 == 0 { 200_000 } else { 400 });
                    set(writer, &key(number), &sealed(round * keys + number, len));
                } else if let Some(value) = heap.value(&key(number)) {
                    let seed = usize::from_le_bytes(*value.first_chunk().unwrap());
                    assert!(seed % keys == number && value == sealed(seed, value.len() - 8));
                }
            }
        });
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                assert_eq!(heap.store.check(|| ()).unwrap().problems, []);
                heap.with_writer(60, |writer| (writer.sweep().unwrap(), writer.clean().unwrap()));
            }
        });
        let workers: Vec<_> = (1..=8).map(|owner| scope.spawn(move || work(owner))).collect();
        let results: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
        done.store(true, Relaxed);
        assert!(results.iter().all(Result::is_ok));
    });
    heap.assert_sound();
}

#[test]
fn threads_see_whole_values_while_evicting() {
    hammer(&Heap::cache(8), 100_000);
}

#[test]
fn threads_see_whole_values_while_compacting() {
    hammer(&Heap::without_eviction(8), 8_000);
}
