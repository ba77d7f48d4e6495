//! Particular interleavings, forced by acting at a step of another call.

use std::rc::Rc;

use kv_store::crash::{Point, with_hook};
use kv_store::{Counter, Declined, Expiry, Got, Mode, Write};

use kv_store::testing::{Heap, key, pattern, set};

/// Runs `meanwhile` the first time that `work` reaches the point.
fn interleave<T>(
    heap: &Rc<Heap>,
    point: Point,
    meanwhile: impl FnOnce(&Heap) + 'static,
    work: impl FnOnce() -> T,
) -> T {
    let (heap, mut meanwhile) = (heap.clone(), Some(meanwhile));
    with_hook(
        move |reached| _ = meanwhile.take_if(|_| reached == point).map(|act| act(&heap)),
        work,
    )
}

#[test]
fn a_write_that_a_flush_overtakes_gives_its_space_back() {
    for len in [100, 500_000] {
        let heap = Rc::new(Heap::without_eviction(8));
        // A large value is issued its token after its chunks have theirs.
        let other = heap.clone();
        let flush = move |point| {
            if point == Point::CasIssued {
                other.with_writer(2, |writer| writer.flush(Expiry::Never)).unwrap();
            }
        };
        with_hook(flush, || heap.with_writer(1, |writer| set(writer, b"key", &pattern(0, len))));
        heap.settle();
        assert_eq!((heap.value(b"key"), heap.count(Counter::Bytes)), (None, 0));
    }
}

#[test]
fn a_flush_that_has_fired_cannot_be_postponed() {
    let heap = Rc::new(Heap::cache(8));
    heap.with_writer(1, |writer| {
        set(writer, b"key", b"value");
        writer.flush(Expiry::In(5)).unwrap();
        let fire = |heap: &Heap| {
            heap.wait(5);
            assert_eq!(heap.value(b"key"), None);
        };
        interleave(&heap, Point::FlushPrepared, fire, || writer.flush(Expiry::In(60))).unwrap();
    });
    assert_eq!(heap.value(b"key"), None);
    assert!(heap.store.flush_state().pending().is_some());
}

#[test]
fn an_item_that_was_touched_in_time_is_never_a_miss() {
    let heap = Rc::new(Heap::cache(8));
    let write = Write { expiry: Expiry::In(5), ..Write::default() };
    heap.with_writer(1, |writer| writer.set(b"key", b"value", &write)).unwrap().unwrap();
    let touch = |heap: &Heap| {
        heap.with_writer(2, |writer| writer.touch(b"key", Expiry::Never)).unwrap();
        heap.wait(5);
    };
    assert!(interleave(&heap, Point::ReadFound, touch, || heap.value(b"key")).is_some());
}

#[test]
fn writers_never_take_the_cleaners_reserve() {
    let heap = Heap::without_eviction(8);
    std::thread::scope(|scope| {
        for owner in 1..=8 {
            let fill = move |writer: &kv_store::Writer<'_>| {
                let keys = (owner as usize * 1_000_000..).map(key);
                keys.take_while(|key| writer.set(key, &[0; 1000], &Write::default()).is_ok())
                    .count()
            };
            let heap = &heap;
            scope.spawn(move || heap.with_writer(owner, fill));
        }
    });
    assert!(heap.store.stats().free_segments >= 1);
    heap.with_writer(1, |writer| {
        heap.keys().iter().step_by(2).for_each(|key| writer.delete(key, None).unwrap().unwrap());
        (0..2000).for_each(|number| _ = set(writer, &key(number), &[0; 1000]));
    });
}

#[test]
fn an_add_that_finds_its_key_flushed_away_is_not_flushed_itself() {
    let heap = Rc::new(Heap::cache(8));
    let add = Write { mode: Mode::Add, ..Write::default() };
    heap.with_writer(1, |writer| set(writer, b"key", b"old"));
    let flush = |heap: &Heap| {
        heap.with_writer(2, |writer| writer.flush(Expiry::Never)).unwrap();
        heap.settle();
    };
    let work = || heap.with_writer(1, |writer| writer.set(b"key", b"new", &add)).unwrap();
    assert!(interleave(&heap, Point::BucketLocked, flush, work).is_ok());
    assert_eq!(heap.value(b"key"), Some(b"new".to_vec()));
}

#[test]
fn a_flush_that_was_stopped_for_millions_of_writes_misses_none() {
    let heap = Rc::new(Heap::cache(8));
    let count = |heap: &Heap| {
        heap.with_writer(2, |writer| (0..2_200_000).for_each(|_| _ = set(writer, b"hot", b"")));
    };
    let flush = || heap.with_writer(1, |writer| writer.flush(Expiry::Never)).unwrap();
    interleave(&heap, Point::FlushPrepared, count, flush);
    assert_eq!(heap.value(b"hot"), None);
}

#[test]
fn a_declined_large_value_leaves_no_chunks_even_if_it_is_overtaken_as_it_removes_them() {
    let heap = Rc::new(Heap::without_eviction(8));
    let (other, mut points) = (heap.clone(), vec![Point::ChunkRemoved, Point::ChunkInserted]);
    let hook = move |point| {
        if points.pop_if(|next| *next == point).is_some() {
            other.with_writer(2, |writer| set(writer, b"key", b"first"));
        }
    };
    let (value, add) = (pattern(0, 500_000), Write { mode: Mode::Add, ..Write::default() });
    let outcome =
        with_hook(hook, || heap.with_writer(1, |writer| writer.set(b"key", &value, &add)));
    assert_eq!(outcome, Ok(Err(Declined::NotStored)));
    assert!(heap.count(Counter::Bytes) < 100);
}

#[test]
fn a_located_value_is_copied_whole_or_not_at_all() {
    let locate = |heap: &Heap, is_attempt| {
        let reader = heap.store.reader(());
        let got = match is_attempt {
            true => reader.try_get_or_locate(b"key", &mut [0; 10]).unwrap(),
            false => reader.get_or_locate(b"key", &mut [0; 10]).unwrap(),
        };
        let Some(Got::Located(located)) = got else { panic!("the value cannot have fitted") };
        located
    };
    for (len, is_attempt) in [(5000, true), (5000, false), (300_000, true), (300_000, false)] {
        let (heap, value, mut out) = (Heap::cache(8), pattern(1, len), vec![0; len]);
        heap.with_writer(1, |writer| set(writer, b"key", &value));
        let (located, reader) = (locate(&heap, is_attempt), heap.store.reader(()));
        assert_eq!(reader.copy_located(&located, &mut out[1..]), None);
        assert!(reader.copy_located(&located, &mut out).is_some() && out == value);

        // Another heap has the same key at the same place.
        let other = Heap::new(heap.store.geometry().shape, true, 99);
        other.with_writer(1, |writer| set(writer, b"key", &pattern(2, len)));
        assert_eq!(other.store.reader(()).copy_located(&located, &mut out), None);

        // The log wraps, and the value's place is written again.
        let overwrite = |writer: &kv_store::Writer<'_>| {
            (0..(24 << 20) / len).for_each(|seed| _ = set(writer, b"key", &pattern(seed + 2, len)))
        };
        heap.with_writer(1, overwrite);
        assert_eq!(reader.copy_located(&located, &mut out), None);
    }
}
