//! Deleting by prefix, on each route.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use kv_store::Store;
use kv_tests::{Daemon, assert_mentions, pattern, wait_until};
use libkv_client::{Client, Error, Expiry, Write};

use crate::durable::{lose_heap, started};

pub fn both_routes(daemon: &Daemon) -> [Client; 2] {
    [daemon.attach(), daemon.options().guarded(true).attach().unwrap()]
}

fn fill(client: &Client, prefix: &str, count: u64) {
    (0..count).for_each(|number| client.set(format!("{prefix}{number}"), "value").unwrap());
}

fn keys(client: &Client) -> Vec<Vec<u8>> {
    let mut keys: Vec<_> = client.keys().map(|entry| entry.unwrap().0).collect();
    keys.sort();
    keys
}

#[test]
fn exactly_the_keys_with_the_prefix_go() {
    // The lowest limit on values, which a batch of keys must fit.
    let daemon = Daemon::start("-m8 -I 1k");
    let longest = [b'a'; 250];
    let all: [&[u8]; 8] =
        [b"a", b"a\0", b"a\0\xff", b"a\0\xff\n", b"a\x01", &longest[..249], &longest, b"ba"];
    for client in both_routes(&daemon) {
        for prefix in all.into_iter().chain([&b"c"[..], b"aa", b"\0", b"a*", b"bav"]) {
            all.iter().for_each(|key| client.set(key, "value").unwrap());
            client.store(b"a expired", "", Write::set().expiry(Expiry::At(1))).unwrap();
            let staying: Vec<_> = all.into_iter().filter(|key| !key.starts_with(prefix)).collect();
            assert_eq!(client.delete_prefix(prefix).unwrap(), (all.len() - staying.len()) as u64);
            assert_eq!(keys(&client), staying);
        }
        for prefix in [&[][..], &[b'a'; 251]] {
            assert!(matches!(client.delete_prefix(prefix), Err(Error::KeyLength { .. })));
        }
        fill(&client, "many:", 5000);
        assert_eq!(client.delete_prefix("many:").unwrap(), 5000);
        assert_eq!(keys(&client), all);
    }
    daemon.assert_sound();
}

#[test]
fn a_value_that_is_being_computed_stays_out() {
    let daemon = Daemon::start("-m8");
    for client in both_routes(&daemon) {
        let compute = || client.delete_prefix("page:").map(|count| count.to_string().into_bytes());
        assert_eq!(client.get_or_compute("page:1", Expiry::Never, compute).unwrap(), b"0");
        assert!(client.get("page:1").unwrap().is_none());
    }
}

#[test]
fn large_values_go_whole_from_both_tiers_and_no_chunk_is_taken_for_a_key() {
    let mut daemon = Daemon::tiered("-m8 --slow-tier-size 32");
    daemon.revive();
    let client = daemon.attach();
    for number in 0..100 {
        let prefix = ["gone", "stay"][number as usize % 2];
        client.set(format!("{prefix}{number}"), pattern(number, 150_000)).unwrap();
    }
    assert!(daemon.stat("slow_bytes") > 0);
    // A chunk's name starts with a hash, so some of these match one.
    for byte in (0..=255).filter(|byte| !b"gs".contains(byte)) {
        assert_eq!(client.delete_prefix([byte]).unwrap(), 0);
    }
    assert_eq!(client.delete_prefix("gone").unwrap(), 50);
    for number in (1..100).step_by(2) {
        let item = client.get(format!("stay{number}")).unwrap().unwrap();
        assert!(item.value == pattern(number, 150_000));
    }
    assert_eq!(client.delete_prefix("stay").unwrap(), 50);
    assert_eq!([daemon.stat("curr_items"), daemon.stat("bytes")], [0, 0]);
    daemon.assert_sound();
}

#[test]
fn every_key_goes_and_is_counted_once_while_the_heap_is_resized() {
    let (daemon, is_done) = (Daemon::start("-M -m16"), AtomicBool::new(false));
    let clients = both_routes(&daemon);
    fill(&clients[0], "stay", 1000);
    let delete = |client: &Client, prefix: &str| {
        while !is_done.load(Relaxed) {
            fill(&clients[0], prefix, 3000);
            assert_eq!(client.delete_prefix(prefix).unwrap(), 3000);
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| delete(&clients[0], "direct"));
        scope.spawn(|| delete(&clients[1], "guarded"));
        let resize = |mib| daemon.kvctl(&format!("config set memory-limit {mib}")).code;
        let codes = [32, 8, 64, 16].repeat(3).into_iter().map(resize).collect::<Vec<_>>();
        is_done.store(true, Relaxed);
        assert_eq!(codes, [Some(0); 12]);
    });
    assert_eq!(keys(&clients[0]).len(), 1000);
}

/// Asks for one more, which is how to learn their number.
pub fn backup_rounds(daemon: &Daemon) -> u64 {
    let file = std::fs::File::options().read(true).write(true).open(daemon.heap()).unwrap();
    let probe = std::fs::File::open(daemon.heap()).unwrap().into();
    let liveness = std::sync::Arc::new(kv_heap::LivenessCheck::new(&probe).unwrap());
    let store = Store::map(&file, None, kv_heap::Access::ReadWrite, liveness).unwrap();
    store.journal().unwrap().ask_for_round()
}

#[test]
fn with_sync_always_the_keys_are_gone_from_the_disk_after_few_syncs() {
    const KEYS: u64 = 10_000;
    for route in 0..2 {
        let mut daemon = started("-m16");
        let client = daemon.attach();
        fill(&client, "gone", KEYS);
        client.set("stay", "value").and_then(|()| client.sync()).unwrap();
        daemon.flags += " --sync always";
        daemon.revive();
        wait_until("the new bookkeeper syncs", || client.sync().is_ok());
        let before = backup_rounds(&daemon);
        assert_eq!(both_routes(&daemon)[route].delete_prefix("gone").unwrap(), KEYS);
        daemon.kill();
        // The backup also makes rounds of its own accord.
        let rounds = backup_rounds(&daemon) - before;
        assert!(rounds < KEYS / 20, "{rounds} rounds");
        assert_eq!(keys(&lose_heap(&mut daemon)), [b"stay"]);
    }
}

#[test]
fn kvctl_prints_the_number_and_refuses_an_empty_prefix() {
    let daemon = Daemon::start("-m8");
    fill(&daemon.attach(), "a:", 12);
    assert_mentions(daemon.kvctl("delete --prefix=").failure(2), &["empty", "kvctl flush"]);
    assert_mentions(daemon.kvctl("delete a:0 --prefix a:").failure(2), &["cannot be used with"]);
    assert_mentions(daemon.kvctl("delete").failure(2), &["required"]);
    assert_eq!(daemon.kvctl("delete --prefix a:1").success(), "3\n");
    assert_eq!(daemon.kvctl("delete --prefix a:1").success(), "0\n");
    assert_eq!(daemon.stat("curr_items"), 9);
}
