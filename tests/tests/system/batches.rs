//! Calls on many keys at once, and gets of any size, on each route.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use kv_tests::{Daemon, pattern, wait_until};
use libkv_client::{Client, Error, Expiry, Stored, Write};

use crate::delete_prefix::{backup_rounds, both_routes};
use crate::durable::{lose_heap, started};

fn value_of(client: &Client, key: impl AsRef<[u8]>) -> Option<Vec<u8>> {
    client.get(key).unwrap().map(|item| item.value)
}

#[test]
fn a_batch_does_what_single_calls_would_in_that_order() {
    let daemon = Daemon::start("-m64 -I 4m");
    // The longest is more than a thread's buffer holds.
    let lens = [0, 1, 128, 5000, 100_000, 3_000_000, 16].into_iter().cycle();
    let items = Vec::from_iter(lens.zip(0..21).map(|(len, n)| (format!("k{n}"), pattern(n, len))));
    let keys = Vec::from_iter(items.iter().map(|(key, _)| key));
    for client in both_routes(&daemon) {
        let stored = client.store_many(&items, Write::set().flags(7)).unwrap();
        for ((key, value), stored) in items.iter().zip(stored) {
            let item = client.get(key).unwrap().unwrap();
            assert!(item.value == *value && item.meta.flags == 7, "{key}");
            assert_eq!(stored, Stored::Yes(item.meta.cas));
        }
        let added = client.store_many(&[("k0", "x"), ("new", "1"), ("new", "2")], Write::add());
        assert!(matches!(added.unwrap()[..], [Stored::No, Stored::Yes(_), Stored::No]));
        client.set_many(&[("new", "3"), ("new", "4")]).unwrap();
        assert_eq!(value_of(&client, "new").unwrap(), b"4");

        let far = Expiry::At(u32::MAX - 9);
        assert_eq!(client.touch_many(&["k4", "none", "k2"], far).unwrap(), [true, false, true]);
        assert_eq!(client.get("k4").unwrap().unwrap().meta.expiry, far);
        assert_eq!(client.delete_many(&["new", "new", "none"]).unwrap(), [true, false, false]);
        assert_eq!(client.delete_many(&keys).unwrap(), [true; 21]);
        assert!(client.delete_many(&[""; 0]).unwrap().is_empty());
        assert_eq!(client.keys().count(), 0);
    }
    daemon.assert_sound();
}

#[test]
fn a_bad_key_changes_nothing_and_any_other_error_ends_the_batch() {
    let daemon = Daemon::start("-m8 -I 1k");
    for client in both_routes(&daemon) {
        for bad in [String::new(), "k".repeat(251)] {
            let result = client.set_many(&[("first", "1"), (&bad, "2")]);
            assert!(matches!(result, Err(Error::KeyLength { .. })));
            assert_eq!(value_of(&client, "first"), None);
        }
        let large = "v".repeat(2000);
        let result = client.set_many(&[("first", "1"), ("b", "2"), ("c", &large), ("last", "3")]);
        assert!(matches!(result, Err(Error::ValueTooLarge { len: 2000, .. })));
        let found = client.delete_many(&["first", "b", "c", "last"]).unwrap();
        assert_eq!(found, [true, true, false, false]);
    }
}

#[test]
fn batches_wrap_the_log_with_no_bookkeeper() {
    let mut daemon = Daemon::start("-m8");
    let client = daemon.attach();
    for round in 0..40 {
        if round == 20 {
            daemon.kill();
        }
        let items = Vec::from_iter((0..1000).map(|n| (format!("k{n}"), pattern(round + n, 1000))));
        client.set_many(&items).unwrap();
        assert!(items.iter().all(|(key, value)| value_of(&client, key).as_ref() == Some(value)));
    }
    daemon.revive();
    daemon.assert_sound();
}

#[test]
fn with_sync_always_a_batch_is_on_disk_after_few_syncs() {
    let mut daemon = started("-m16 --sync always");
    let (client, before) = (daemon.attach(), backup_rounds(&daemon));
    let items = Vec::from_iter((0..5000).map(|number| (format!("k{number}"), "value")));
    client.set_many(&items).unwrap();
    daemon.kill();
    // The backup also makes rounds of its own accord.
    let rounds = backup_rounds(&daemon) - before;
    assert!(rounds < 1000, "{rounds} rounds");
    assert_eq!(lose_heap(&mut daemon).keys().count(), items.len());
}

#[test]
fn a_get_of_any_size_counts_once_and_keeps_its_expiry() {
    let daemon = Daemon::start("-m16");
    let verifying = daemon.options().verify_reads(true).attach().unwrap();
    let far = Expiry::At(u32::MAX - 9);
    let mut hits = 0;
    for client in both_routes(&daemon).into_iter().chain([verifying]) {
        for len in [0, 15, 16, 128, 129, 512, 513, 5000, 500_000] {
            client.store("key", pattern(1, len), Write::set().expiry(far)).unwrap();
            let item = client.get("key").unwrap().unwrap();
            assert!(item.value == pattern(1, len) && item.meta.expiry == far, "{len}");
            hits += 1;
        }
    }
    wait_until("the reads are counted", || daemon.stat("get_hits") >= hits);
    assert_eq!((daemon.stat("get_hits"), daemon.stat("get_misses")), (hits, 0));
}

#[test]
fn a_value_that_keeps_changing_its_size_is_never_mixed() {
    let daemon = Daemon::start("-m8");
    let (client, is_done) = (daemon.attach(), AtomicBool::new(false));
    let values = [100, 600, 5000, 200_000].map(|len| pattern(len as u64, len));
    client.set("key", &values[0]).unwrap();
    let all_whole = std::thread::scope(|scope| {
        scope.spawn(|| {
            let turns = values.iter().cycle().take_while(|_| !is_done.load(Relaxed));
            turns.for_each(|value| client.set("key", value).unwrap());
        });
        let is_whole =
            |item: Option<libkv_client::Item>| item.is_some_and(|it| values.contains(&it.value));
        let all_whole = (0..20_000).all(|_| client.get("key").is_ok_and(is_whole));
        is_done.store(true, Relaxed);
        all_whole
    });
    assert!(all_whole);
}
