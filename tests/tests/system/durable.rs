//! `--backup`. Killing the bookkeeper and deleting the heap stands for losing the machine.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use kv_tests::ledger::Ledger;
use kv_tests::{Daemon, Process, assert_mentions, pattern, wait_until};
use libkv_client::{Client, Error, Expiry, Write};
use nix::sys::signal::Signal;

use crate::pools::configured;

pub fn durable(flags: &str) -> Daemon {
    let mut daemon = Daemon::new(flags);
    daemon.flags +=
        &format!(" --backup {} -s {}", daemon.path("backup").display(), daemon.socket().display());
    daemon
}

pub fn started(flags: &str) -> Daemon {
    let mut daemon = durable(flags);
    daemon.revive();
    daemon
}

pub fn lose_heap(daemon: &mut Daemon) -> Client {
    daemon.kill();
    fs::remove_file(daemon.heap()).unwrap();
    daemon.revive();
    daemon.attach()
}

pub fn contents(client: &Client) -> Vec<(Vec<u8>, libkv_client::Item)> {
    let mut keys: Vec<_> = client.keys().map(|entry| entry.unwrap().0).collect();
    keys.sort();
    keys.into_iter().map(|key| (key.clone(), client.get(key).unwrap().unwrap())).collect()
}

#[test]
fn what_was_synced_comes_back_and_nothing_else() {
    let mut daemon = started("-m16");
    let (client, guarded) = (daemon.attach(), daemon.options().guarded(true).attach().unwrap());
    client.set("flushed", "x").unwrap();
    client.sync().unwrap();
    client.flush().unwrap();
    client
        .store("kept", pattern(1, 700_000), Write::set().flags(7).expiry(Expiry::In(900)))
        .unwrap();
    ["deleted", "touched"].iter().for_each(|key| guarded.set(key, "x").unwrap());
    assert_eq!(daemon.wire().ask("set socket 0 0 1\r\nx"), "STORED");
    guarded.sync().unwrap();
    client.delete("deleted").unwrap();
    client.touch("touched", Expiry::In(500)).unwrap();
    daemon.kvctl("sync").success();
    let before = contents(&client);
    assert_eq!(before.len(), 3);
    assert!(contents(&lose_heap(&mut daemon)) == before);
    assert_mentions(daemon.log(), &["restored 3 items"]);
    daemon.assert_sound();
}

#[test]
fn damage_to_what_was_just_synced_is_no_torn_tail() {
    for _ in 0..10 {
        let mut daemon = started("-m8");
        let client = daemon.attach();
        client.set("key", [7; 1000]).and_then(|()| client.sync()).unwrap();
        daemon.kill();
        let files = crate::histories::files_in(&daemon.path("backup"));
        let (path, mut bytes) = files
            .into_iter()
            .find(|(_, bytes)| bytes.starts_with(b"libkv\0sg") && bytes.len() > 1000)
            .unwrap();
        let middle = bytes.len() - 500;
        bytes[middle] ^= 1;
        fs::write(path, bytes).and(fs::remove_file(daemon.heap())).unwrap();
        assert_mentions(daemon.refusal(), &["damaged", "bad frame"]);
    }
}

#[test]
fn evicted_items_stay_away_and_the_log_keeps_its_limit() {
    let mut daemon = started("-m8 --backup-ratio 2");
    let client = daemon.attach();
    for number in 0..100_000 {
        client.set(format!("key:{}", number % 30_000), pattern(number, 1000)).unwrap();
        if number % 1000 == 0 {
            let files = fs::read_dir(daemon.path("backup")).unwrap();
            let bytes: u64 = files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum();
            assert!(bytes <= 16 << 20, "{bytes}");
        }
    }
    wait_until("the cleaner rests", || daemon.stat("free_segments") >= 4);
    client.sync().unwrap();
    let before = contents(&client);
    assert!(daemon.stat("evictions") > 0 && daemon.stat("backup_written_bytes") > 32 << 20);
    assert!(contents(&lose_heap(&mut daemon)) == before);
}

#[test]
fn writes_reach_the_disk_without_being_asked() {
    let mut daemon = started("-m8");
    daemon.attach().set("key", "value").unwrap();
    wait_until("nothing lags", || {
        daemon.stat("backup_written_bytes") > 0 && daemon.stat("backup_lag_ms") == 0
    });
    assert!(lose_heap(&mut daemon).contains("key").unwrap());
}

#[test]
fn with_sync_always_every_acknowledged_write_comes_back() {
    let mut daemon = started("-m8 -M --sync always");
    let ledger = Ledger::create(&daemon.path("ledger"), false);
    for round in 0..8 {
        let (mut workers, before) = ([daemon.worker(), daemon.worker()], ledger.steps());
        for (writer, worker) in workers.iter_mut().enumerate() {
            worker.tell(&format!(
                "load ledger {} {writer} {round} {}",
                daemon.path("ledger").display(),
                u64::MAX
            ));
        }
        wait_until("both write", || {
            (0..2).all(|writer| ledger.steps()[writer] > before[writer] + 300)
        });
        assert_eq!(daemon.wire().ask(&format!("set socket 0 0 1\r\n{round}")), "STORED");
        daemon.process().stop();
        drop(workers);
        let client = lose_heap(&mut daemon);
        ledger.verify_all(&client);
        assert_eq!(client.get("socket").unwrap().unwrap().value, round.to_string().as_bytes());
    }
}

#[test]
fn a_change_whose_writer_died_after_its_commit_is_followed() {
    let mut daemon = started("-m8");
    for point in ["Noted", "Committed"] {
        daemon.attach().set("key", "old").unwrap();
        daemon.attach().sync().unwrap();
        assert_eq!(
            daemon.worker_with("KV_CRASH_AT", &format!("{point}:1"), "attach").ask("set key new"),
            ""
        );
        daemon.attach().sync().unwrap();
        let before = contents(&daemon.attach());
        assert_eq!(before[0].1.value == b"new", point == "Committed");
        assert!(contents(&lose_heap(&mut daemon)) == before);
    }
}

#[test]
fn writers_stop_when_the_window_is_used_up_and_readers_do_not() {
    let mut daemon = started("-m8");
    let client = daemon.attach();
    client.sync().unwrap();
    daemon.process().stop();
    client.set("key", "first").unwrap();
    std::thread::sleep(Duration::from_secs(1));
    assert_mentions(client.set("key", "second").unwrap_err(), &["refused", "fallen behind"]);
    assert_eq!(client.get("key").unwrap().unwrap().value, b"first");
    daemon.process().signal(Signal::SIGCONT);
    client.sync().unwrap();
    client.set("key", "third").unwrap();
}

#[test]
fn a_backup_follows_its_pool_through_changes_and_no_other() {
    let mut daemon = durable("-m8");
    let with_backup = std::mem::replace(&mut daemon.flags, "-m8".into());
    daemon.revive();
    let client = daemon.attach();
    assert!(matches!(client.sync(), Err(Error::NoBackup)));
    for (flags, key) in [(&*with_backup, "first"), ("-m8", "second"), (&with_backup, "third")] {
        client.flush().and(client.set(key, "x")).unwrap();
        daemon.flags = flags.into();
        daemon.revive();
        assert_eq!(daemon.log().contains("no longer kept up"), flags == "-m8");
    }
    daemon.kvctl("config set memory-limit 12").success();
    client.sync().unwrap();
    daemon.flags = with_backup.replace("-m8", "");
    assert_eq!(
        contents(&lose_heap(&mut daemon))[..].iter().map(|it| &it.0[..]).collect::<Vec<_>>(),
        [b"third"]
    );
    assert_eq!(daemon.stat("limit_maxbytes"), 12 << 20);

    let mut other = Daemon::start("-m8");
    other.kill();
    other.flags = format!("--backup {}", daemon.path("backup").display());
    assert_mentions(other.refusal(), &["in use"]);
    daemon.terminate();
    assert_mentions(other.refusal(), &["another pool"]);
    assert_mentions(
        Process::run(other.command_for(kv_tests::program("kv-bookkeeper")).arg("--sync=always"))
            .failure(1),
        &["--backup"],
    );
}

#[test]
fn a_heap_that_is_deleted_or_untrusted_is_restored() {
    let mut daemon = started("-m8");
    let client = daemon.attach();
    client.set("key", "old").unwrap();
    fs::copy(daemon.heap(), daemon.path("copy")).unwrap();
    client.set("key", "new").unwrap();
    fs::remove_file(daemon.heap()).unwrap();
    wait_until("it is restored", || daemon.log().contains("restored 1 items"));
    daemon.terminate();
    fs::rename(daemon.path("copy"), daemon.heap()).unwrap();
    daemon.revive();
    assert_eq!(client.get("key").unwrap().unwrap().value, b"new");
}

#[test]
fn files_that_go_while_it_runs_are_written_again() {
    fn nth_last(folder: &Path, nth: usize) -> PathBuf {
        let mut files: Vec<_> =
            fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
        files.retain(|path| path.extension().is_some_and(|it| it == "seg"));
        files.sort();
        files.into_iter().nth_back(nth).unwrap()
    }
    let harms: [fn(&Path) -> std::io::Result<()>; 7] = [
        |folder| fs::remove_dir_all(folder),
        |folder| fs::remove_file(folder.join("history")).and(fs::write(folder.join("digest"), "x")),
        |folder| fs::remove_dir_all(folder).and_then(|()| fs::create_dir(folder)),
        |folder| fs::remove_file(folder.join("digest")),
        |folder| fs::remove_file(nth_last(folder, 0)),
        |folder| fs::remove_file(nth_last(folder, 2)),
        |folder| fs::write(nth_last(folder, 2), ""),
    ];
    for harm in harms {
        let mut daemon = started("-m8");
        let client = daemon.attach();
        (0..2000).for_each(|key| client.set(key.to_string(), pattern(key, 500)).unwrap());
        client.sync().unwrap();
        let digest = || fs::read(daemon.path("backup/digest")).ok();
        let old_digest = digest();
        harm(&daemon.path("backup")).unwrap();
        wait_until("it has noticed", || {
            client.sync().is_ok() && digest().is_some() && digest() != old_digest
        });
        client.set("later", "x").and_then(|()| client.sync()).unwrap();
        let before = contents(&client);
        assert!(contents(&lose_heap(&mut daemon)) == before);
    }
}

#[test]
fn a_folder_that_is_swapped_for_another_pools_is_left_alone() {
    let (daemon, mut other) = (started("-m8"), started("-m8"));
    other.attach().set("key", "theirs").unwrap();
    other.terminate();
    let (client, ours, theirs) = (daemon.attach(), daemon.path("backup"), other.path("backup"));
    client.sync().unwrap();
    fs::rename(&ours, daemon.path("away")).and(fs::rename(&theirs, &ours)).unwrap();
    wait_until("syncs fail", || client.sync().is_err());
    assert_mentions(daemon.kvctl("doctor").stdout, &["problem  backup", "writes are refused"]);
    fs::rename(&ours, &theirs).and(fs::rename(daemon.path("away"), &ours)).unwrap();
    wait_until("writes work", || client.set("key", "ours").is_ok());
    assert_eq!(lose_heap(&mut other).get("key").unwrap().unwrap().value, b"theirs");
}

#[test]
fn pools_are_restored_within_their_common_limit() {
    let mut daemon = configured(
        "memory-limit = 96\n[pool.a]\nbackup = \"HERE/a\"\ndisable-evictions = true\n\
         [pool.b]\nbackup = \"HERE/b\"\ndisable-evictions = true\n",
    );
    daemon.revive();
    let pools = [("a", 25_000, 500), ("b", 500, 40_000)];
    for (pool, keys, len) in pools.iter().copied().cycle().take(4) {
        let client = daemon.attach_to(pool);
        for key in 0..keys {
            wait_until("there is room", || client.set(key.to_string(), pattern(key, len)).is_ok());
        }
        client.sync().unwrap();
    }
    let before = pools.map(|(pool, ..)| contents(&daemon.attach_to(pool)));
    daemon.kill();
    fs::remove_dir_all(daemon.dir()).unwrap();
    daemon.revive();
    assert!(pools.map(|(pool, ..)| contents(&daemon.attach_to(pool))) == before);
    // The governor moves memory as soon as all are open, so only the log tells what they took.
    let log = daemon.log();
    let sizes = log.lines().filter_map(|line| line.split_once(" has ")?.1.split_once(" MiB"));
    let taken: Vec<f64> = sizes.map(|(mib, _)| mib.parse().unwrap()).collect();
    assert!(taken.len() == 3 && taken.iter().sum::<f64>() <= 96.0, "{log}");
}
