//! Stopped processes hold the cleaners' reserve, or half a large value, and the others go on.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use kv_store::crash::{Point, with_hook};
use kv_store::testing::{Heap, key, pattern, set};
use kv_store::{Counter, Error, Expiry, Mode, Problem, Tier, Write, Writer};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

const KEYS: usize = 5800;

fn overwrite(heap: &Heap, owner: u64, times: usize) {
    let mut rng = SmallRng::seed_from_u64(owner);
    heap.with_writer(owner, |writer| {
        for number in (0..times).map(|_| rng.random_range(0..KEYS)) {
            set(writer, &key(number), &pattern(number, 1000));
        }
    });
}

/// Runs `meanwhile` when `work` first reaches the point, which it must.
fn stopping_at(point: Point, meanwhile: impl FnOnce() + 'static, work: impl FnOnce()) {
    let pending = Rc::new(Cell::new(Some(meanwhile)));
    let theirs = pending.clone();
    with_hook(move |at| _ = (at == point).then(|| theirs.take().map(|act| act())), work);
    assert!(pending.take().is_none(), "it never reached {point:?}");
}

/// One writer after another is stopped while it cleans, and the last one runs `at_last`.
fn with_stopped_cleaners(heap: Rc<Heap>, count: u64, at_last: fn(&Rc<Heap>)) {
    if count == 0 {
        return at_last(&heap);
    }
    let inner = heap.clone();
    let next = move || with_stopped_cleaners(inner, count - 1, at_last);
    stopping_at(Point::SurvivorMoved, next, || overwrite(&heap, 10 + count, 3000));
}

fn three_quarters_full() -> Rc<Heap> {
    let heap = Rc::new(Heap::without_eviction(8));
    heap.with_writer(1, |writer| {
        (0..KEYS).for_each(|n| _ = set(writer, &key(n), &pattern(n, 1000)))
    });
    overwrite(&heap, 1, 10_000);
    heap
}

fn assert_whole(heap: &Heap) {
    assert!((0..KEYS).all(|number| heap.value(&key(number)) == Some(pattern(number, 1000))));
    heap.assert_sound();
}

/// Stops one cleaner after another just as each has taken a free segment, until none is left.
fn with_no_free_segment(heap: Rc<Heap>, owner: u64, at_last: fn(&Rc<Heap>)) {
    if heap.store.stats().free_segments == 0 {
        return at_last(&heap);
    }
    let (inner, is_done) = (heap.clone(), Rc::new(Cell::new(false)));
    let done = is_done.clone();
    let hook = move |point| {
        if point == Point::SegmentClaimed && !done.replace(true) {
            with_no_free_segment(inner.clone(), owner + 1, at_last);
        }
    };
    with_hook(hook, || {
        heap.with_writer(owner, |writer| {
            (0..100).find(|_| writer.shed(false).is_ok() && is_done.get())
        })
    });
    assert!(is_done.get(), "no cleaner took a segment");
}

#[test]
fn writers_go_on_past_many_stopped_cleaners() {
    let heap = three_quarters_full();
    with_stopped_cleaners(heap.clone(), 6, |heap| overwrite(heap, 2, 10_000));
    assert_whole(&heap);
}

#[test]
fn a_store_with_no_free_segment_gathers_one() {
    let heap = three_quarters_full();
    with_no_free_segment(heap.clone(), 10, |heap| {
        stopping_at(Point::SegmentShortened, || (), || overwrite(heap, 2, 10_000));
        assert!(heap.store.stats().free_segments > 0);
        assert_whole(heap);
    });
    assert_whole(&heap);
}

#[test]
fn one_that_is_stopped_while_it_gathers_holds_nobody_up() {
    let heap = three_quarters_full();
    with_no_free_segment(heap.clone(), 10, |heap| {
        let (second, third) = (heap.clone(), heap.clone());
        let last = move || overwrite(&third, 4, 3000);
        let next =
            move || stopping_at(Point::SegmentShortened, last, || overwrite(&second, 3, 3000));
        stopping_at(Point::TailEmptied, next, || overwrite(heap, 2, 3000));
    });
    assert_whole(&heap);
}

#[test]
fn the_check_reports_a_store_that_could_never_be_cleaned() {
    let heap = Heap::without_eviction(8);
    let put = |number| {
        heap.with_writer(1, |writer| writer.set(&key(number), &[0; 4000], &Write::default()))
    };
    let mut numbers = 0..;
    assert_eq!(numbers.find_map(|number| put(number).err()), Some(Error::OutOfMemory));
    heap.assert_sound();
    heap.lose_free_segments();
    assert_eq!(heap.store.check(|| ()).unwrap().problems, [Problem::NoRoomToClean(Tier::Fast)]);
}

#[test]
fn half_a_large_value_gives_way_to_others_and_is_written_again() {
    for evicts in [true, false] {
        let heap = Rc::new(if evicts { Heap::cache(8) } else { Heap::without_eviction(8) });
        let (other, mut chunks) = (heap.clone(), 0..);
        let hook = move |point| {
            if point == Point::ChunkInserted && chunks.next() == Some(200) {
                std::thread::sleep(Duration::from_millis(25));
                other.with_writer(2, |writer| {
                    (0..if evicts { 20_000 } else { 7000 })
                        .for_each(|n| _ = set(writer, &key(n), &[0; 1000]));
                    other.keys().iter().for_each(|key| _ = writer.delete(key, None));
                });
                assert!(other.count(Counter::Bytes) < 10_000, "its chunks are still there");
            }
        };
        with_hook(hook, || {
            heap.with_writer(1, |writer| set(writer, b"large", &pattern(1, 1 << 20)))
        });
        assert!(heap.value(b"large") == Some(pattern(1, 1 << 20)));
        heap.assert_sound();
    }
}

#[test]
fn many_writers_of_large_values_all_finish() {
    let heap = Heap::cache(8);
    std::thread::scope(|scope| {
        for owner in 1..=32 {
            let (heap, value) = (&heap, pattern(owner, 1 << 20));
            let write = move |writer: &Writer<'_>| {
                (0..8).for_each(|round| _ = set(writer, &key(100 * round + owner), &value));
            };
            scope.spawn(move || heap.with_writer(owner as u64, write));
        }
    });
    heap.assert_sound();
}

#[test]
fn long_calls_on_a_busy_key_do_not_starve() {
    let (heap, is_done, value) = (Heap::cache(64), AtomicBool::new(false), pattern(0, 900_000));
    let append = Write { mode: Mode::Append, ..Write::default() };
    let rewrite = |writer: &Writer<'_>| {
        while !is_done.load(Relaxed) {
            set(writer, b"busy", &value);
        }
    };
    let long_calls = |writer: &Writer<'_>| {
        let mut room = vec![0; 1 << 20];
        let mut all_three = || {
            let read = writer.reader().verifying(true).get(b"busy", &mut room)?;
            let touched = writer.get_and_touch(b"busy", Expiry::In(99), &mut room)?;
            Ok(read.and(touched).is_some() && writer.set(b"busy", b"+", &append)?.is_ok())
        };
        (0..200).map(|_| all_three()).find(|result: &Result<bool, Error>| *result != Ok(true))
    };
    heap.with_writer(1, |writer| set(writer, b"busy", &value));
    std::thread::scope(|scope| {
        scope.spawn(|| heap.with_writer(1, rewrite));
        let failure = heap.with_writer(2, long_calls);
        is_done.store(true, Relaxed);
        assert_eq!(failure, None);
    });
    heap.assert_sound();
}
