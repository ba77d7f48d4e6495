//! Replicas that fail, fill, hang, rot or are new.

use std::fs;

use kv_tests::disk::Disk;
use kv_tests::{Daemon, assert_mentions, needs_root, pattern, wait_until};
use libkv_client::{Client, Error};

use crate::durable::{contents, lose_heap, started};
use crate::histories::{files_in, keep_only, keys, keys_in, set_aside_in, with_two_replicas};

fn write(client: &Client, keys: std::ops::Range<u64>) {
    keys.for_each(|key| client.set((key % 4000).to_string(), pattern(key, 1000)).unwrap());
}

fn await_status(daemon: &Daemon, text: &str) {
    wait_until(text, || daemon.kvctl("backup status").stdout.contains(text));
}

/// After a sync, the folder alone must have everything.
fn assert_restores_from(daemon: &mut Daemon, folder: &str) {
    let client = daemon.attach();
    wait_until("a sync succeeds", || client.sync().is_ok());
    let before = contents(&client);
    daemon.flags = format!("-M --backup {}", daemon.path(folder).display());
    assert!(contents(&lose_heap(daemon)) == before);
}

#[test]
fn a_new_replica_counts_only_once_it_is_complete() {
    let mut daemon = started("-m64 -M");
    let client = daemon.attach();
    (0..4000).for_each(|key| client.set(key.to_string(), pattern(key, 10_000)).unwrap());
    daemon.flags += &format!(" --backup {}", daemon.path("second").display());
    daemon.revive();
    assert_restores_from(&mut daemon, "second");
}

#[test]
fn one_that_fills_is_left_behind_and_catches_up() {
    needs_root!();
    let mut daemon = with_two_replicas("-m16 -M");
    Disk::enter_namespace();
    let disk = Disk::in_memory(&daemon.path("second"), 64);
    daemon.revive();
    let client = daemon.attach();
    keep_only(&daemon, "early");
    let filler = disk.fill();
    write(&client, 0..8000);
    await_status(&daemon, "No space left");
    assert_mentions(daemon.kvctl("doctor").stdout, &["problem  backup", "second", "has failed"]);
    assert_eq!(daemon.stat("backup_replicas_behind"), 1);
    assert!(matches!(client.sync(), Err(Error::NotDurable { .. })));

    daemon.kvctl("config set backup-quorum 1").success();
    // Until the log has been cleaned past all that the other has.
    for round in 2..20 {
        write(&client, round * 4000..(round + 1) * 4000);
        wait_until("a sync succeeds", || client.sync().is_ok());
    }
    daemon.revive();
    fs::remove_file(filler).unwrap();
    assert_restores_from(&mut daemon, "second");
    assert_eq!(set_aside_in(&disk.0), None);
}

#[test]
fn one_that_hangs_is_left_behind_and_catches_up() {
    needs_root!();
    let mut daemon = with_two_replicas("-m16 -M --sync always --backup-quorum 1");
    Disk::enter_namespace();
    let Some(disk) = Disk::on_ext4(&daemon.path("second")) else {
        return kv_tests::skip("it needs a loop device");
    };
    daemon.revive();
    let client = daemon.attach();
    keep_only(&daemon, "early");
    daemon.kvctl("backup status").success();
    disk.set_frozen(true);
    write(&client, 0..200);
    await_status(&daemon, "has not answered");
    assert_mentions(daemon.kvctl("doctor").stdout, &["problem  backup", "has not answered"]);
    assert!(daemon.stat("backup_lag_ms") > 1000);
    daemon.kvctl("config set memory-limit 20").success();
    write(&client, 200..400);
    disk.set_frozen(false);
    daemon.kvctl("config set backup-quorum all").success();
    assert_restores_from(&mut daemon, "second");
}

#[test]
fn the_doctor_answers_while_the_only_disk_hangs() {
    needs_root!();
    let mut daemon = crate::durable::durable("-m8");
    Disk::enter_namespace();
    let Some(disk) = Disk::on_ext4(&daemon.path("backup")) else {
        return kv_tests::skip("it needs a loop device");
    };
    daemon.revive();
    keep_only(&daemon, "early");
    disk.set_frozen(true);
    daemon.attach().set("late", "x").unwrap();
    wait_until("it is reported", || daemon.kvctl("doctor").stdout.contains("has not answered"));
    disk.set_frozen(false);
    assert_restores_from(&mut daemon, "backup");
}

#[test]
fn the_log_goes_on_in_one_that_was_behind_when_the_other_fails() {
    let mut daemon = with_two_replicas("-m8 --backup-quorum 1");
    daemon.revive();
    keep_only(&daemon, "early");
    await_status(&daemon, "second\" is in step");
    // A file in a folder's place cannot be opened, and is not replaced.
    let break_down = |name| {
        fs::rename(daemon.path(name), daemon.path(&format!("{name} away"))).unwrap();
        fs::write(daemon.path(name), "").unwrap();
    };
    break_down("second");
    keep_only(&daemon, "late");
    break_down("backup");
    wait_until("writes are refused", || daemon.attach().sync().is_err());
    fs::remove_file(daemon.path("second")).unwrap();
    fs::rename(daemon.path("second away"), daemon.path("second")).unwrap();
    assert_restores_from(&mut daemon, "second");
    assert_eq!(keys(&daemon), "late");
}

#[test]
fn a_heap_goes_on_without_a_replica_but_a_restore_does_not() {
    let mut daemon = with_two_replicas("-m8 --backup-quorum 1");
    daemon.revive();
    keep_only(&daemon, "early");
    daemon.terminate();
    fs::rename(daemon.path("backup"), daemon.path("away")).unwrap();
    fs::write(daemon.path("backup"), "").unwrap();
    daemon.revive();
    keep_only(&daemon, "late");
    daemon.terminate();
    fs::remove_file(daemon.heap()).unwrap();
    assert_mentions(daemon.refusal(), &["may have changes", "leave it out"]);

    fs::remove_file(daemon.path("backup")).unwrap();
    fs::rename(daemon.path("away"), daemon.path("backup")).unwrap();
    daemon.revive();
    assert_eq!(keys(&daemon), "late");
    daemon.terminate();
    assert_eq!(keys_in(&daemon.path("backup")), "late");
    daemon.flags = daemon.flags.replace("quorum 1", "quorum 3");
    assert_mentions(daemon.refusal(), &["only 2 of the replicas"]);
}

#[test]
fn rot_is_found_and_mended_from_the_heap_or_from_another_replica() {
    let daemons =
        [crate::durable::durable("-m8 -M"), with_two_replicas("-m8 -M")].map(|mut daemon| {
            daemon.revive();
            write(&daemon.attach(), 0..2000);
            daemon.attach().sync().unwrap();
            let files = files_in(&daemon.path("backup"));
            let (path, bytes) = files.into_iter().find(|(_, bytes)| bytes.len() > 100_000).unwrap();
            let file = fs::File::options().write(true).open(&path).unwrap();
            std::os::unix::fs::FileExt::write_all_at(&file, &[!bytes[50_000]], 50_000).unwrap();
            daemon
        });
    for (mut daemon, source) in daemons.into_iter().zip(["from the heap", "from another replica"]) {
        wait_until("it is found", || daemon.log().contains(source));
        assert_mentions(daemon.log(), &["bad frame"]);
        assert_restores_from(&mut daemon, "backup");
    }
}

#[test]
fn a_first_replica_that_takes_no_writes_does_not_keep_the_second_out() {
    needs_root!();
    Disk::enter_namespace();
    for trouble in ["read-only", "frozen", "too small"] {
        let mut daemon = with_two_replicas("-m16 -M --backup-quorum 1");
        let (path, flags) = (daemon.path("backup"), daemon.flags.clone());
        let disk = match trouble {
            "frozen" => Disk::on_ext4(&path),
            _ => Some(Disk::in_memory(&path, if trouble == "too small" { 2 } else { 64 })),
        };
        let Some(disk) = disk else { return kv_tests::skip("it needs a loop device") };
        if trouble == "too small" {
            daemon.flags = "-m16 -M".into();
        }
        daemon.revive();
        write(&daemon.attach(), 0..4000);
        daemon.terminate();
        match trouble {
            "read-only" => disk.make_read_only(),
            "frozen" => disk.set_frozen(true),
            _ => daemon.flags = flags,
        }
        daemon.revive();
        let client = daemon.attach();
        wait_until("writes work", || client.set("late", "x").and_then(|()| client.sync()).is_ok());
        if trouble == "frozen" {
            disk.set_frozen(false);
        }
        daemon.terminate();
        assert_eq!(keys_in(&daemon.path("second")).lines().count(), 4001, "{trouble}");
    }
}
