//! Heaps that clients make and keep themselves.

mod making;
mod permissions;
mod temporary;

use std::fs;
use std::os::unix::fs::FileExt;

use kv_tests::{Daemon, Worker, assert_mentions, needs_root, pattern, wait_until};
use libkv_client::{Client, Error, Expiry, Write};

const SMALLEST: u64 = 8 << 20;

/// The daemon is not started.
fn made() -> (Daemon, Client) {
    let daemon = Daemon::new("");
    let cache = create(&daemon).unwrap();
    (daemon, cache)
}

fn create(daemon: &Daemon) -> Result<Client, Error> {
    daemon.options().create(SMALLEST).attach()
}

/// Not attached yet.
fn creator(daemon: &Daemon, size: &str) -> Worker {
    let mut command = daemon.command_for(kv_tests::program("kv-worker"));
    command.env("KV_CREATE", size);
    Worker::spawn(command)
}

fn names_in(daemon: &Daemon) -> Vec<String> {
    let names = fs::read_dir(daemon.dir()).unwrap().map(|entry| entry.unwrap().file_name());
    names.map(|name| name.into_string().unwrap()).collect()
}

/// Gives the header another boot id, at its place in docs/formats.md.
fn reboot(daemon: &Daemon) {
    let file = fs::File::options().write(true).open(daemon.heap()).unwrap();
    file.write_all_at(&[0xb0; 16], 256 + 128).unwrap();
}

#[test]
fn it_evicts_expires_and_grows_with_no_thread() {
    let daemon = Daemon::new("");
    let mut worker = creator(&daemon, "8m");
    worker.order("attach; set-for brief 1; load fill 1 1000000 200 150000; set-large large 900000");
    assert_eq!(worker.process.of_each_thread("State").count(), 1);
    assert!(daemon.stat("evictions") > 50_000 && daemon.stat("index_rebuilds") > 1000);
    assert_eq!(daemon.attach().get("large").unwrap().unwrap().value, [7; 900_000]);
    worker.order("flush; set-for brief 1");
    wait_until("it has expired", || worker.ask("get brief") == "miss");
    wait_until("the writes have swept the rest away", || {
        worker.order("load fill 2 1 10 2000");
        daemon.stat("curr_items") == 1
    });
    daemon.assert_sound();
}

#[test]
fn single_and_batched_writes_clean_ahead_of_need() {
    let (daemon, cache) = made();
    let items =
        Vec::from_iter((0..100_000).map(|number| (format!("key:{number}"), pattern(number, 150))));
    let (singles, batches) = items.split_at(items.len() / 2);
    singles.iter().for_each(|(key, value)| cache.set(key, value).unwrap());
    batches.chunks(5000).for_each(|batch| cache.set_many(batch).unwrap());
    assert!(daemon.stat("evictions") > 50_000);
    assert_eq!(daemon.stat("direct_reclaims"), 0);
}

#[test]
fn kvctl_works_and_says_what_needs_a_bookkeeper() {
    let daemon = Daemon::new("");
    let mut doctor = daemon.command_for(kv_tests::program("kvctl"));
    kv_tests::Process::run(doctor.arg("doctor").env("KV_CREATE", "8m")).failure(1);
    assert!(!daemon.dir().exists(), "looking made a heap");
    let cache = create(&daemon).unwrap();
    daemon.kvctl("set key value").success();
    assert_eq!(cache.get("key").unwrap().unwrap().value, b"value");
    for (command, says) in [
        ("keys", "key"),
        ("stats", "curr_items"),
        ("clients", "system-"),
        ("check --repair", "sound: 1 items"),
        ("pool list", "no bookkeeper"),
        ("doctor", "none runs"),
        ("export -", "key"),
    ] {
        assert_mentions(daemon.kvctl(command).success(), &[says]);
    }
    for command in ["sync", "config set elastic true", "pool create other", "backup status"] {
        assert_mentions(daemon.kvctl(command).failure(2), &["kv-bookkeeper"]);
    }
    let guarded = daemon.options().guarded(true).attach().unwrap_err();
    assert_mentions(guarded, &["guarded mode needs a bookkeeper"]);
}

#[test]
fn a_bookkeeper_takes_it_over_with_its_items_and_its_clients() {
    for flags in ["", "-m16", "--backup BACKUP"] {
        let (mut daemon, cache) = made();
        cache.store("key", "before", Write::set().expiry(Expiry::In(1000))).unwrap();
        daemon.flags = flags.replace("BACKUP", daemon.path("backup").to_str().unwrap());
        daemon.revive();
        let guarded = daemon.options().guarded(true).attach().unwrap();
        assert_eq!(guarded.get("key").unwrap().unwrap().value, b"before");
        cache.set("key", "after").unwrap();
        assert_eq!(create(&daemon).unwrap().get("key").unwrap().unwrap().value, b"after");
        daemon.assert_sound();

        // From now on, only those who ask for it do without one.
        daemon.terminate();
        assert!(matches!(daemon.options().attach(), Err(Error::NoBookkeeper { .. })));
        match create(&daemon) {
            Ok(_) => assert_eq!(daemon.kvctl("get key").success(), "after"),
            Err(error) => assert_mentions(error, &["has a backup", "needs its bookkeeper"]),
        }
        assert_eq!(create(&daemon).is_err(), flags.contains("--backup"));
    }
}

#[test]
fn a_heap_made_before_the_bookkeeper_could_restore_costs_the_backup_nothing() {
    let mut daemon = crate::durable::durable("-m8");
    daemon.revive();
    daemon.kvctl("set kept 1").success();
    daemon.terminate();
    fs::remove_dir_all(daemon.dir()).unwrap();
    let early = create(&daemon).unwrap();
    early.set("early", "1").unwrap();
    assert_mentions(daemon.refusal(), &["backup", "default.heap"]);
    fs::remove_file(daemon.heap()).unwrap();
    daemon.revive();
    assert_eq!(early.get("kept").unwrap().unwrap().value, b"1");
}

#[test]
fn clients_meet_again_after_the_folder_is_deleted() {
    let (daemon, cache) = made();
    let mut other = creator(&daemon, "8m");
    other.order("attach; set key old");
    fs::remove_dir_all(daemon.dir()).unwrap();
    wait_until("it has a new heap", || cache.get("key").unwrap().is_none());
    cache.set("key", "new").unwrap();
    assert_eq!(other.ask("get key"), "new");
}

#[test]
fn after_a_reboot_it_starts_empty_unless_it_was_shut_down() {
    let (mut daemon, cache) = made();
    cache.set("key", "value").unwrap();
    reboot(&daemon);
    assert_mentions(create(&daemon).unwrap_err(), &["in use", "another boot id"]);
    drop(cache);
    assert!(matches!(daemon.options().attach(), Err(Error::NoBookkeeper { .. })));
    let mut workers = [(); 8].map(|()| creator(&daemon, "8m"));
    workers.iter_mut().for_each(|worker| worker.tell("attach"));
    workers.iter_mut().for_each(|worker| assert_eq!(worker.hear(), "ok"));
    assert_eq!((workers[0].ask("get key"), daemon.clients().len()), ("miss".into(), 8));
    workers[0].order("set key clean");
    drop(workers);

    daemon.revive();
    daemon.terminate();
    reboot(&daemon);
    create(&daemon).unwrap().set("other", "write").unwrap();
    assert_eq!(daemon.kvctl("get key").success(), "clean");
}

#[test]
fn a_heap_that_a_killed_bookkeeper_had_retired_is_used_again() {
    let (daemon, cache) = made();
    cache.set("key", "old").unwrap();
    let file = fs::File::options().write(true).open(daemon.heap()).unwrap();
    file.write_all_at(b"retired ", 256).unwrap();
    assert!(cache.replace("key", "new").unwrap());
}

#[test]
fn what_the_killed_held_comes_back() {
    let (daemon, cache) = made();
    for point in ["VictimClaimed", "SurvivorCopied", "HeadEvicted", "SegmentClaimed", "LaneLocked"]
    {
        let mut worker = daemon.worker();
        assert_eq!(worker.ask(&format!("at {point} kill load fill 1 60000 300 10000000")), "");
    }
    wait_until("nothing is held", || {
        cache.set("key", "value").unwrap();
        let file = fs::File::open(daemon.heap()).unwrap();
        let liveness = kv_heap::LivenessCheck::new(&file.try_clone().unwrap().into()).unwrap();
        let store = kv_store::Store::map(
            &file,
            None,
            kv_heap::Access::ReadOnly,
            std::sync::Arc::new(liveness),
        );
        store.unwrap().holdings().all(|(_, held)| matches!(held, kv_store::Holding::Bucket(_)))
    });
    daemon.assert_sound();
}

#[test]
fn it_works_on_overlayfs() {
    needs_root!();
    let daemon = Daemon::on_overlay("");
    let mut worker = creator(&daemon, "8m");
    worker.order("attach; set n 1; host fork");
    assert_eq!(worker.ask("incr n"), "2");
    assert_eq!((daemon.kvctl("get n").success(), daemon.clients().len()), ("2".into(), 2));
}
