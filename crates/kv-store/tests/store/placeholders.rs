//! A computed value is stored if, and only if, nothing has happened to its key.

use kv_store::crash::{Point, with_hook};
use kv_store::testing::{Heap, key, pattern, set};
use kv_store::{Counter, Declined, Expiry, Mode, PlaceholderId, Write, Writer};

const KEY: &[u8] = b"computed";

fn begin(writer: &Writer<'_>) -> PlaceholderId {
    writer.begin_computation(KEY).unwrap().unwrap()
}

fn finish(writer: &Writer<'_>, id: PlaceholderId, value: &[u8]) -> bool {
    writer.finish_computation(KEY, id, value, 0, Expiry::Never).unwrap().is_ok()
}

fn delete(writer: &Writer<'_>) {
    let _ = writer.delete(KEY, None).unwrap();
}

#[test]
fn only_a_change_of_the_key_keeps_the_value_out() {
    type Event = fn(&Heap, &Writer<'_>);
    let events: [(&str, bool, Event); 11] = [
        ("nothing", true, |_, _| ()),
        ("changes in the bucket", true, |heap, writer| {
            for other in heap.neighbours(KEY).take(40) {
                set(writer, &other, b"");
                writer.delete(&other, None).unwrap().unwrap();
            }
        }),
        ("a flush to come", true, |_, writer| writer.flush(Expiry::In(5)).unwrap()),
        ("cleaning", true, |heap, _| {
            heap.wait(3000);
            heap.settle();
        }),
        ("a delete", false, |_, writer| delete(writer)),
        ("a cancellation", false, |_, writer| writer.cancel_computations(KEY).unwrap()),
        ("a set and a delete", false, |_, writer| {
            set(writer, KEY, b"newer");
            delete(writer);
        }),
        ("a set that has expired", false, |heap, writer| {
            let write = Write { expiry: Expiry::In(1), ..Write::default() };
            writer.set(KEY, b"newer", &write).unwrap().unwrap();
            heap.wait(2);
        }),
        ("a delete and another computation", false, |_, writer| {
            delete(writer);
            begin(writer);
        }),
        ("a flush", false, |_, writer| writer.flush(Expiry::In(0)).unwrap()),
        ("a delayed flush", false, |heap, writer| {
            writer.flush(Expiry::In(5)).unwrap();
            heap.wait(5);
        }),
    ];
    for (name, is_stored, event) in events {
        for value in [pattern(1, 10), pattern(2, 200_000)] {
            let heap = Heap::cache(8);
            heap.with_writer(1, |writer| {
                let id = begin(writer);
                heap.with_writer(2, |other| event(&heap, other));
                assert_eq!(finish(writer, id, &value), is_stored, "{name}");
            });
            assert!(heap.value(KEY) == is_stored.then_some(value), "{name}");
            heap.assert_sound();
        }
    }
}

#[test]
fn a_flush_just_before_the_commit_covers_the_value() {
    let heap = std::rc::Rc::new(Heap::cache(8));
    heap.with_writer(1, |writer| {
        let (id, heap) = (begin(writer), heap.clone());
        let flush = move |point| {
            if point == Point::IntentAnnounced {
                heap.with_writer(2, |other| other.flush(Expiry::In(0)).unwrap());
            }
        };
        assert!(with_hook(flush, || finish(writer, id, b"outdated")));
    });
    assert_eq!(heap.value(KEY), None);
}

#[test]
fn other_calls_take_the_key_for_absent() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        let write = |mode| writer.set(KEY, b"v", &Write { mode, ..Write::default() }).unwrap();
        let id = begin(writer);
        assert_eq!((heap.value(KEY), heap.keys().len()), (None, 0));
        assert_eq!(writer.touch(KEY, Expiry::Never), Ok(None));
        assert_eq!([Mode::Replace, Mode::Append].map(write), [Err(Declined::NotStored); 2]);
        assert!(write(Mode::Add).is_ok() && !finish(writer, id, b"outdated"));
        assert_eq!(writer.begin_computation(KEY), Ok(Err(Declined::NotStored)));
        writer.cancel_computations(KEY).unwrap();
        assert_eq!(writer.delete(KEY, None), Ok(Ok(())));
        begin(writer);
        assert_eq!(writer.delete(KEY, None), Ok(Err(Declined::NotFound)));
    });
}

#[test]
fn the_last_computation_to_give_up_removes_the_placeholder() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        for id in [begin(writer), begin(writer)] {
            assert_eq!(heap.count(Counter::Items), 1);
            writer.abandon_computation(KEY, id).unwrap().unwrap();
        }
        assert_eq!(heap.count(Counter::Items), 0);
        let [first, second, third] = [(); 3].map(|()| begin(writer));
        writer.abandon_computation(KEY, first).unwrap().unwrap();
        assert!(finish(writer, third, b"third") && !finish(writer, second, b"second"));
    });
    heap.assert_sound();
}

#[test]
fn a_placeholder_outlasts_eviction_but_not_its_hour() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        let id = begin(writer);
        heap.settle();
        assert_eq!(heap.count(Counter::SegmentsCleaned) + heap.count(Counter::BytesMoved), 0);
        (0..30_000).for_each(|number| _ = set(writer, &key(number), &[0; 1000]));
        assert!(heap.count(Counter::Evictions) > 20_000 && finish(writer, id, b"slow"));

        delete(writer);
        begin(writer);
        heap.wait(3601);
        heap.settle();
        assert_eq!(heap.offset_of(KEY), None);
    });
    heap.assert_sound();
}

#[test]
fn a_placeholder_means_nothing_in_another_heap() {
    let shape = Heap::cache(8).store.geometry().shape;
    let id = Heap::new(shape, true, 1).with_writer(1, begin);
    Heap::new(shape, true, 2).with_writer(1, |writer| {
        begin(writer);
        assert!(!finish(writer, id, b"outdated"));
    });
}
