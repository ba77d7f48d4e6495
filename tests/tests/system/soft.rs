//! The typed soft structures.

use std::process::Command;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use kv_tests::{Daemon, Process, assert_mentions, pattern, program};
use libkv_client::Expiry;
use libkv_soft::{Error, SoftArray, SoftMap, SoftPool, SoftQueue};

#[test]
fn pointers_rebuild_their_values_and_free_them() {
    let daemon = Daemon::start("-m8");
    let client = daemon.attach();
    let pool = SoftPool::new(&client, "numbers", |&start: &u32| Ok(start));
    let (unique, shared) = (pool.unique(1).unwrap(), pool.shared(0).unwrap());
    assert_eq!(unique.compare_exchange(&5, &6).unwrap(), Err(1));
    unique.write(&2).unwrap();
    assert_eq!(unique.read().unwrap(), 2);
    client.flush().unwrap();
    assert_eq!(unique.read().unwrap(), 1);
    std::thread::scope(|scope| {
        for clone in [shared.clone(), shared.clone()] {
            scope.spawn(move || {
                for _ in 0..5000 {
                    let mut seen = clone.read().unwrap();
                    while let Err(now) = clone.compare_exchange(&seen, &(seen + 1)).unwrap() {
                        seen = now;
                    }
                }
            });
        }
    });
    assert_eq!((shared.read().unwrap(), client.keys().count()), (10_000, 2));
    drop((unique, shared));
    assert_eq!(client.keys().count(), 0);
}

#[test]
fn structures_larger_than_the_cache_lose_nothing() {
    let daemon = Daemon::start("-m8");
    let (client, block) = (daemon.attach(), |index: usize| pattern(index as u64, 10_000));
    let array = SoftArray::new(&client, "blocks", 1500, move |index| Ok(block(index)));
    let mut queue = SoftQueue::new(SoftPool::new(&client, "queue", move |&index| Ok(block(index))));
    for index in 0..array.len() {
        queue.push(index, &array.get(index).unwrap()).unwrap();
    }
    for index in 0..array.len() {
        assert!(
            queue.pop().unwrap() == Some(block(index)) && array.get(index).unwrap() == block(index)
        );
    }
    assert!(queue.pop().unwrap().is_none() && queue.pool().usage().rebuilds > 500);
    assert!(matches!(array.get(1500), Err(Error::OutOfRange { index: 1500, len: 1500 })));

    array.set(0, &vec![1; 2 << 20]).unwrap();
    assert!(array.get(0).unwrap() == block(0), "a value that is too large counts as evicted");
}

#[test]
fn maps_are_shared_by_name_and_the_debug_mode_finds_stale_values() {
    static SOURCE: AtomicU32 = AtomicU32::new(1);
    let daemon = Daemon::start("-m8");
    let map = |name| {
        SoftMap::new(&daemon.attach(), name, |key: &u32| {
            Ok(SOURCE.load(SeqCst).checked_div(*key).ok_or("zero")?)
        })
    };
    let (first, second) = (map("a"), map("a"));
    assert_eq!(first.get(&1).unwrap(), 1);
    SOURCE.store(2, SeqCst);
    assert_eq!([second.get(&1).unwrap(), map("b").get(&1).unwrap()], [1, 2]);
    second.set_verifying(true);
    assert!(matches!(second.get(&1), Err(Error::Mismatch { .. })));
    first.forget(&1).unwrap();
    assert_eq!([second.get(&1).unwrap(), second.get(&1).unwrap()], [2, 2]);
    assert_mentions(first.get(&0).unwrap_err(), &["reconstructor failed: zero"]);
}

#[test]
fn the_report_warns_only_while_costly_data_is_rarely_used() {
    let daemon = Daemon::start("-m8");
    let map = SoftMap::new(&daemon.attach(), "slow", |_: &u32| {
        std::thread::sleep(Duration::from_millis(1));
        Ok(())
    });
    (0..20).for_each(|key| map.get(&key).unwrap());
    assert_mentions(map.usage(), &["20 rebuilds", "warning"]);
    (0..20).for_each(|key| map.get(&key).unwrap());
    assert!(!map.usage().is_costly_and_rarely_used());
}

#[test]
fn the_block_cache_example_reads_a_file_once() {
    let daemon = Daemon::start("-m8");
    let text = "0123456789\n".repeat(4000);
    std::fs::write(daemon.path("file"), &text).unwrap();
    for rebuilds in ["3 rebuilds", "0 rebuilds"] {
        let mut command: Command = daemon.command_for(program("examples/block_cache"));
        let output = Process::run(command.arg(daemon.path("file")));
        assert_mentions(&output.stderr, &[rebuilds]);
        assert!(output.success() == text);
    }
}

#[test]
fn values_expire_however_they_were_stored() {
    let daemon = Daemon::start("-m8");
    let client = daemon.attach();
    let array = SoftArray::new(&client, "array", 4, Ok);
    let pool = SoftPool::new(&client, "pool", |&number: &u32| Ok(number));
    let (pointer, later) = (pool.unique(1).unwrap(), Expiry::At(4_000_000_000));
    array.set_expiry(later);
    pool.set_expiry(Expiry::In(1000));
    array.get(0).unwrap();
    array.set(1, &7).unwrap();
    array.compare_exchange(2, &2, &7).unwrap().unwrap();
    array.get(3).unwrap();
    array.compare_exchange(3, &3, &7).unwrap().unwrap();
    pointer.read().unwrap();
    let expiry_of = |key| client.get(key).unwrap().unwrap().meta.expiry;
    let expiries: Vec<_> = client.keys().map(|entry| expiry_of(entry.unwrap().0)).collect();
    assert!(expiries.len() == 5 && !expiries.contains(&Expiry::Never), "{expiries:?}");

    array.set_expiry(Expiry::At(1));
    array.set(1, &8).unwrap();
    assert_eq!(array.get(1).unwrap(), 1);
}

#[test]
fn a_value_that_is_forgotten_while_it_is_rebuilt_is_not_cached() {
    static SOURCE: AtomicU32 = AtomicU32::new(0);
    let daemon = Daemon::start("-m8");
    let other = SoftMap::new(&daemon.attach(), "map", |_: &()| Ok(0u32));
    let map = SoftMap::new(&daemon.attach(), "map", move |_: &()| {
        let seen = SOURCE.load(SeqCst);
        if seen < 2 {
            SOURCE.store(seen + 1, SeqCst);
            other.forget(&())?;
        }
        Ok(seen)
    });
    assert_eq!(map.get(&()).unwrap(), 0);
    assert_eq!(map.compare_exchange(&(), &1, &100).unwrap(), Err(2));
    assert_eq!((map.get(&()).unwrap(), map.usage().rebuilds), (2, 3));
}
