//! Cases in which clones of memcached tend to differ from it.

use kv_store::{
    Amendment, Arithmetic, Counter, Declined, Error, Expiry, Marks, Mode, Settings, Write,
};

use kv_store::testing::{Heap, MIB, START, pattern, set};

fn expiring(exptime: i64) -> Write {
    Write { expiry: Expiry::from_memcached(exptime), ..Write::default() }
}

#[test]
fn thirty_days_are_relative_and_one_more_second_is_a_date() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        for (exptime, expires) in
            [(2_592_000, Some(START + 2_592_000)), (2_592_001, None), (-1, None)]
        {
            set(writer, b"k", b"old");
            writer.set(b"k", b"new", &expiring(exptime)).unwrap().unwrap();
            assert_eq!(heap.item(b"k").map(|(item, _)| item.expires), expires);
        }
    });
}

#[test]
fn an_oversized_set_removes_the_old_value_and_other_writes_keep_it() {
    let heap = Heap::cache(8);
    let oversized = vec![0; MIB + 1];
    heap.with_writer(1, |writer| {
        set(writer, b"k", b"old");
        for (mode, left) in
            [(Mode::Replace, true), (Mode::Append, true), (Mode::Add, true), (Mode::Set, false)]
        {
            let refusal = writer.set(b"k", &oversized, &Write { mode, ..Write::default() });
            assert_eq!(refusal, Err(Error::ValueTooLarge { len: MIB + 1, limit: MIB }));
            assert_eq!(heap.value(b"k"), left.then(|| b"old".to_vec()), "{mode:?}");
        }
    });
}

#[test]
fn keys_are_any_1_to_250_bytes() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        for key in [&b" \r\n\0"[..], &[0xff; 250], b"x"] {
            set(writer, key, key);
            assert_eq!(heap.value(key).unwrap(), key);
        }
        for len in [0, 251] {
            assert_eq!(
                writer.set(&vec![1; len], b"", &Write::default()),
                Err(Error::KeyLength(len))
            );
            assert_eq!(writer.reader().head(&vec![1; len]), Err(Error::KeyLength(len)));
        }
    });
}

#[test]
fn a_delayed_flush_takes_what_was_stored_meanwhile_and_nothing_later() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        writer.flush(Expiry::In(4)).unwrap();
        heap.wait(3);
        set(writer, b"meanwhile", b"1");
        assert!(heap.value(b"meanwhile").is_some());
        heap.wait(1);
        set(writer, b"later", b"1");
    });
    assert_eq!(heap.keys(), [b"later"]);
}

#[test]
fn values_may_be_half_the_heap() {
    let heap = Heap::cache(16);
    heap.store.configure(Settings { max_value_bytes: 8 * MIB, evict: true, time_misses: false });
    heap.with_writer(1, |writer| {
        for seed in 0..6 {
            let value = pattern(seed, 8 * MIB);
            set(writer, &[b'a' + seed as u8 % 2], &value);
            assert!(heap.value(&[b'a' + seed as u8 % 2]) == Some(value));
        }
    });
    heap.assert_sound();
}

#[test]
fn an_outdated_token_can_store_a_stale_value() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        let outdated = Some(writer.set(b"k", b"1", &expiring(50)).unwrap().unwrap().cas);
        let won = Marks { won: true, stale: false };
        writer
            .amend(b"k", |_| {
                Ok(Amendment { marks: Some(won), new_cas: true, ..Amendment::default() })
            })
            .unwrap()
            .unwrap();
        assert_eq!(writer.delete(b"k", outdated), Ok(Err(Declined::Changed)));
        let write = Write { cas: outdated, stale_if_outdated: true, ..Write::default() };
        let item = writer.set(b"k", b"2", &write).unwrap().unwrap();
        assert_eq!((item.marks, item.expires), (Marks { stale: true, won: true }, START + 50));
    });
}

#[test]
fn each_call_is_counted_once() {
    let heap = Heap::cache(8);
    heap.with_writer(1, |writer| {
        let cas = Some(set(writer, b"k", b"1").cas);
        for key in [b"k", b"k", b"x"] {
            let _ = writer.set(key, b"2", &Write { cas, ..Write::default() }).unwrap();
            let _ = writer.count(key, &Arithmetic::default()).unwrap();
            writer.touch(key, Expiry::Never).unwrap();
            heap.value(key);
        }
    });
    use Counter::*;
    let counts = [
        Sets,
        CasHits,
        CasBadval,
        CasMisses,
        IncrHits,
        IncrMisses,
        TouchHits,
        TouchMisses,
        GetHits,
        GetMisses,
    ];
    assert_eq!(counts.map(|counter| heap.count(counter)), [4, 1, 1, 1, 2, 1, 2, 1, 2, 1]);
}
