//! Caches that have no name.

use std::fs;

use kv_tests::{Daemon, assert_mentions, needs_root};
use libkv_client::internal::{attach_temporary, temporary_address};
use libkv_client::{Client, Options};

use super::SMALLEST;

#[test]
fn forked_children_share_it_and_nothing_has_a_name() {
    let daemon = Daemon::new("");
    let mut worker = daemon.new_worker();
    worker.order("temporary; load fill 1 1000000 300 60000; set n 0; host churn 20 n; host fork");
    assert_eq!(worker.ask("incr n"), "21");
    let maps = fs::read_to_string(format!("/proc/{}/maps", worker.ask("host pid"))).unwrap();
    let shared = Vec::from_iter(maps.lines().filter(|line| line.contains(" rw-s ")));
    assert!(matches!(shared[..], [heap] if heap.ends_with("/memfd:libkv (deleted)")), "{shared:?}");
    assert!(!daemon.dir().exists());
}

#[test]
fn a_child_that_drops_privileges_keeps_it() {
    needs_root!();
    let mut worker = Daemon::new("").new_worker();
    worker.order("temporary; set n 1; host fork; host become 7001");
    assert_eq!(worker.ask("incr n"), "2");
    worker.order("host fork; host close-descriptors");
    assert_mentions(worker.ask("incr n"), &["temporary cache", "closed its descriptor"]);
    assert_eq!(worker.ask("get n"), "2");
}

#[test]
fn each_is_its_own_unless_its_address_is_given() {
    let [first, second] = [(); 2].map(|()| Options::new().temporary(SMALLEST).unwrap());
    first.set("key", "first").unwrap();
    assert_eq!(second.get("key").unwrap(), None);
    let address = temporary_address(&first).unwrap();
    let joined = attach_temporary(Options::new(), &address).unwrap();
    let own_address = temporary_address(&joined).unwrap();
    drop(first);
    assert_eq!(joined.get("key").unwrap().unwrap().value, b"first");
    drop(joined);
    let _in_its_place = Client::temporary().unwrap();
    for address in [address, own_address] {
        assert_mentions(attach_temporary(Options::new(), &address).unwrap_err(), &["has let go"]);
    }
}
