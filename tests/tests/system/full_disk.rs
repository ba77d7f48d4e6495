//! The backup's size: on a disk that is full, and within its ratio.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use kv_tests::disk::Disk;
use kv_tests::{Daemon, assert_mentions, needs_root, pattern, wait_until};
use libkv_client::{Client, Error};
use nix::sys::statvfs::statvfs;

use crate::durable::{contents, durable, lose_heap};

fn on_a_disk(flags: &str, mib: usize) -> (Daemon, Disk, Client) {
    let mut daemon = durable(flags);
    Disk::enter_namespace();
    let disk = Disk::in_memory(&daemon.path("backup"), mib);
    daemon.revive();
    let client = daemon.attach();
    (daemon, disk, client)
}

/// Returns how many were stored, and why no more were.
fn fill(client: &Client) -> (usize, Error) {
    let set =
        |number: usize| client.set(number.to_string(), [7; 10_000]).and_then(|()| client.sync());
    (0..).find_map(|number| Some((number, set(number).err()?))).unwrap()
}

fn used_bytes(disk: &Disk) -> u64 {
    let system = statvfs(&disk.0).unwrap();
    (system.blocks() - system.blocks_free()) * system.fragment_size()
}

fn assert_restores(daemon: &mut Daemon, client: &Client) {
    wait_until("a sync succeeds", || client.sync().is_ok());
    let before = contents(client);
    assert!(contents(&lose_heap(daemon)) == before);
}

#[test]
fn a_disk_that_is_smaller_than_the_ratio_allows_is_cleaned_in_time() {
    needs_root!();
    let (mut daemon, _disk, client) = on_a_disk("-m32 -M", 6);
    for number in 0..40_000 {
        client.set((number % 2000).to_string(), pattern(number, 1000)).unwrap();
        if number % 2000 == 0 {
            client.sync().unwrap();
        }
    }
    assert!(daemon.stat("backup_written_bytes") > 24 << 20);
    assert_restores(&mut daemon, &client);
}

#[test]
fn deletes_and_a_flush_make_room_on_a_disk_that_the_items_have_filled() {
    needs_root!();
    for sync in ["always", "background"] {
        let (mut daemon, _disk, client) = on_a_disk(&format!("-m16 -M --sync {sync}"), 4);
        let (stored, error) = fill(&client);
        assert!(stored > 250, "{stored}: {error}");
        assert_mentions(client.set("more", "x").unwrap_err(), &["refused", "No space left"]);
        assert_mentions(
            daemon.wire().ask("set more 0 0 1\r\nx"),
            &["SERVER_ERROR", "No space left"],
        );
        assert_mentions(daemon.kvctl("doctor").stdout, &["problem  backup", "is full"]);
        assert!(client.delete("0").unwrap());
        assert_eq!(daemon.wire().ask("delete 1"), "DELETED");
        assert_restores(&mut daemon, &client);

        (2..stored / 2).for_each(|number| assert!(client.delete(number.to_string()).unwrap()));
        wait_until("sets resume", || client.set("more", "x").is_ok());
        fill(&client);
        client.flush().unwrap();
        wait_until("sets resume", || client.set("more", "x").is_ok());
        assert_restores(&mut daemon, &client);
    }
}

#[test]
fn the_log_cleans_itself_on_a_disk_that_another_program_has_filled() {
    needs_root!();
    let (mut daemon, disk, client) = on_a_disk("-m16 -M", 64);
    let rewrite = |round| {
        for number in 0..1000 {
            wait_until("a set works", || {
                client.set(number.to_string(), pattern(round, 1000)).is_ok()
            });
        }
        wait_until("a sync succeeds", || client.sync().is_ok());
    };
    (0..10).for_each(rewrite);
    disk.fill();
    (10..30).for_each(rewrite);
    assert_restores(&mut daemon, &client);
}

#[test]
fn deletes_go_on_with_not_a_byte_free_and_reach_the_disk_later() {
    needs_root!();
    let (mut daemon, disk, client) = on_a_disk("-m8 -M", 16);
    // More than the journal holds.
    let keys = || (0..40_000).map(|number: u32| number.to_string());
    keys().for_each(|key| client.set(key, "x").unwrap());
    client.sync().unwrap();
    daemon.process().stop();
    fs::remove_file(daemon.path("backup/reserve")).unwrap();
    let filler = disk.fill();
    daemon.process().signal(nix::sys::signal::Signal::SIGCONT);
    keys().skip(1).for_each(|key| assert!(client.delete(key).unwrap()));
    assert_mentions(client.sync().unwrap_err(), &["No space left"]);
    // What only it knew of goes with it.
    daemon.revive();
    fs::remove_file(filler).unwrap();
    wait_until("sets resume", || client.set("more", "x").is_ok());
    assert_restores(&mut daemon, &client);
    assert_eq!(daemon.stat("curr_items"), 2);
}

#[test]
fn the_ratio_holds_through_resizes_and_rewrites() {
    needs_root!();
    let (mut daemon, disk, client) = on_a_disk("-m24 --backup-ratio 1.5", 128);
    let has_ended = AtomicBool::new(false);
    let write = |keys: std::ops::Range<u64>| {
        let len = |key| if key % 100 == 0 { 900_000 } else { 8000 };
        keys.for_each(|key| client.set((key % 3000).to_string(), pattern(key, len(key))).unwrap());
        wait_until("a sync succeeds", || client.sync().is_ok());
    };
    let peak = std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let sample = || {
                std::thread::sleep(std::time::Duration::from_micros(200));
                (!has_ended.load(Relaxed)).then(|| used_bytes(&disk))
            };
            std::iter::from_fn(sample).max()
        });
        let work = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            write(0..5000);
            daemon.kvctl("config set memory-limit 25").success();
            write(5000..6000);
            daemon.kvctl("check --repair").success();
            write(6000..7000);
        }));
        has_ended.store(true, Relaxed);
        work.map(|()| watcher.join().unwrap().unwrap()).unwrap()
    });
    assert!((24 << 20..=(25 << 20) * 3 / 2).contains(&peak), "{peak}");
    wait_until("the cleaner rests", || daemon.stat("free_segments") >= 4);
    daemon.flags = daemon.flags.replace("-m24", "-m8");
    daemon.revive();
    wait_until("it has shrunk", || client.sync().is_ok() && used_bytes(&disk) < 12 << 20);
    assert_eq!(disk.0.join("reserve").metadata().unwrap().blocks(), 1024);
    assert_restores(&mut daemon, &client);
}
