//! Each row of the table of pairings in `docs/durability.md`.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use kv_tests::disk::Disk;
use kv_tests::{Daemon, Process, assert_mentions, needs_root, wait_until};

use crate::durable::{durable, lose_heap, started};

pub fn copy(from: &Path, to: &Path) {
    Process::run(Command::new("cp").arg("-rT").args([from, to])).success();
}

fn replace(folder: &Path, with: &Path) {
    fs::remove_dir_all(folder).unwrap();
    copy(with, folder);
}

pub fn files_in(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.is_file())
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .collect()
}

pub fn set_aside_in(folder: &Path) -> Option<PathBuf> {
    let mut paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.find(|path| path.file_name().unwrap().to_string_lossy().starts_with("set-aside-"))
}

/// Makes this the only key.
pub fn keep_only(daemon: &Daemon, key: &str) {
    let client = daemon.attach();
    wait_until("writes work", || client.flush().and_then(|()| client.set(key, "x")).is_ok());
    wait_until("a sync succeeds", || client.sync().is_ok());
}

pub fn keys(daemon: &Daemon) -> String {
    daemon.kvctl("keys").success().trim().into()
}

/// What a new machine would restore from a copy of the folder.
pub fn keys_in(folder: &Path) -> String {
    let mut other = durable("");
    copy(folder, &other.path("backup"));
    other.revive();
    keys(&other)
}

/// Runs the commands that a refusal gives for one choice.
fn choose(daemon: &Daemon, refusal: &str, choice: &str) {
    let lines =
        refusal.lines().skip_while(|line| !(line.starts_with("To ") && line.contains(choice)));
    let commands: Vec<_> = lines
        .skip(1)
        .skip_while(|line| line.contains("stop the"))
        .map_while(|line| line.strip_prefix("  kvctl "))
        .collect();
    assert!(!commands.is_empty(), "{refusal}");
    commands.into_iter().for_each(|command| _ = daemon.kvctl(command).success());
}

/// A stopped bookkeeper whose heap has the key `heap`, and whose folder has the key `log`.
fn mismatched(pairing: &str) -> Daemon {
    let mut daemon = started("-m8");
    let (backup, saved) = (daemon.path("backup"), daemon.path("saved"));
    match pairing {
        "an older copy" | "an older copy, taken while it ran" => {
            keep_only(&daemon, "log");
            if pairing == "an older copy" {
                daemon.terminate();
                copy(&backup, &saved);
                daemon.revive();
            } else {
                daemon.process().stop();
                copy(&backup, &saved);
                daemon.process().signal(nix::sys::signal::Signal::SIGCONT);
            }
            keep_only(&daemon, "heap");
        }
        "an older heap" => {
            keep_only(&daemon, "heap");
            daemon.terminate();
            fs::copy(daemon.heap(), daemon.path("old heap")).unwrap();
            daemon.revive();
            keep_only(&daemon, "log");
            daemon.terminate();
            fs::rename(daemon.path("old heap"), daemon.heap()).unwrap();
            return daemon;
        }
        "another branch" => {
            keep_only(&daemon, "common");
            daemon.terminate();
            copy(&backup, &daemon.path("fork"));
            for _ in 0..3 {
                daemon.revive();
                keep_only(&daemon, "log");
            }
            daemon.terminate();
            fs::rename(&backup, &saved).and(fs::rename(daemon.path("fork"), &backup)).unwrap();
            lose_heap(&mut daemon);
            keep_only(&daemon, "heap");
        }
        _ => {
            let mut other = started("-m8");
            keep_only(&other, "log");
            other.terminate();
            copy(&other.path("backup"), &saved);
            keep_only(&daemon, "heap");
        }
    }
    daemon.terminate();
    fs::rename(&backup, daemon.path("own")).unwrap();
    copy(&saved, &backup);
    daemon
}

const MISMATCHES: [(&str, &str); 5] = [
    ("an older copy", "is older than the heap"),
    ("an older copy, taken while it ran", "is older than the heap"),
    ("an older heap", "is newer than the heap"),
    ("another branch", "have gone different ways"),
    ("another pool's", "another pool's heap"),
];

#[test]
fn a_log_that_is_not_the_heaps_is_refused_and_each_choice_works() {
    for ((pairing, cause), keeps_heap) in
        MISMATCHES.into_iter().flat_map(|it| [(it, true), (it, false)])
    {
        let mut daemon = mismatched(pairing);
        let (backup, before) = (daemon.path("backup"), files_in(&daemon.path("backup")));
        let refusal = daemon.refusal();
        assert_mentions(&refusal, &[cause, "the heap", " items", " files, up to 20"]);
        assert_mentions(Process::run(daemon.command().arg("--check")).failure(1), &[cause]);
        assert!(files_in(&backup) == before, "{pairing}");

        choose(&daemon, &refusal, if keeps_heap { "the heap" } else { "the backup" });
        daemon.revive();
        assert_eq!(keys(&daemon), if keeps_heap { "heap" } else { "log" }, "{pairing}");
        daemon.kvctl("sync").success();
        assert_eq!(keys_in(&backup), keys(&daemon), "{pairing}");
        if keeps_heap {
            assert_eq!(keys_in(&set_aside_in(&backup).unwrap()), "log", "{pairing}");
        }
    }
}

#[test]
fn a_bookkeeper_that_refuses_to_start_answers_nobody() {
    let mut daemon = mismatched("an older copy");
    for _ in 0..10 {
        daemon.launch(daemon.command());
        while !daemon.process().has_ended() {
            let Ok(mut socket) = UnixStream::connect(daemon.socket()) else { continue };
            let mut answer = String::new();
            let _ =
                socket.write_all(b"version\r\n").and_then(|()| socket.read_to_string(&mut answer));
            assert_eq!(answer, "");
        }
    }
}

#[test]
fn a_log_that_is_swapped_in_while_it_runs_is_left_alone() {
    for (pairing, cause) in MISMATCHES.into_iter().filter(|it| it.0 != "an older heap") {
        for how in ["renamed", "copied over"] {
            let mut daemon = mismatched(pairing);
            let (backup, saved) = (daemon.path("backup"), daemon.path("saved"));
            replace(&backup, &daemon.path("own"));
            daemon.revive();
            let client = daemon.attach();
            client.sync().unwrap();
            if how == "renamed" {
                fs::rename(&backup, daemon.path("away")).and(fs::rename(&saved, &backup)).unwrap();
            } else {
                copy(&saved, &backup);
            }
            let before = files_in(&backup);
            let _ = client.set("heap", "later");
            assert!(client.sync().is_err(), "{pairing}, {how}");
            assert_mentions(daemon.kvctl("doctor").stdout, &[cause, "kvctl backup set-aside"]);
            assert!(files_in(&backup) == before, "{pairing}, {how}");

            let set_aside = format!("backup set-aside {}", backup.display());
            wait_until("it is set aside", || daemon.kvctl(&set_aside).code == Some(0));
            wait_until("a sync succeeds", || client.sync().is_ok());
            daemon.terminate();
            assert_eq!(
                [keys_in(&backup), keys_in(&set_aside_in(&backup).unwrap())],
                ["heap", "log"]
            );
        }
    }
}

#[test]
fn a_disk_that_is_mounted_late_is_left_alone_and_can_be_chosen() {
    needs_root!();
    Disk::enter_namespace();
    let mut daemon = started("-m8");
    let (backup, disk) = (daemon.path("backup"), daemon.path("disk"));
    keep_only(&daemon, "disk");
    daemon.terminate();
    fs::rename(&backup, &disk).unwrap();
    let client = lose_heap(&mut daemon);
    assert_mentions(daemon.log(), &["BEGINNING A NEW BACKUP", "--backup-must-exist"]);
    keep_only(&daemon, "meanwhile");

    let (before, _mounted) = (files_in(&disk), Disk::bound(&disk, &backup));
    assert!(client.sync().is_err());
    assert!(files_in(&disk) == before);
    let status = daemon.kvctl("backup status").stdout;
    assert_mentions(&status, &["stop the bookkeeper"]);
    daemon.terminate();
    choose(&daemon, &status, "the backup");
    daemon.revive();
    assert_eq!(keys(&daemon), "disk");
}

#[test]
fn beginning_a_log_can_be_forbidden() {
    let mut daemon = durable("-m8 --backup-must-exist");
    let (backup, flags) = (daemon.path("backup"), daemon.flags.clone());
    assert_mentions(daemon.refusal(), &["holds no backup", "--backup-must-exist"]);
    assert!(!backup.exists());
    fs::create_dir_all(backup.join("lost+found")).unwrap();
    assert_mentions(daemon.refusal(), &["holds no backup"]);
    assert_mentions(Process::run(daemon.command().arg("--check")).failure(1), &["holds no backup"]);
    daemon.flags = flags.replace("--backup-must-exist", "");
    daemon.revive();
    keep_only(&daemon, "key");
    daemon.flags = flags;
    let client = lose_heap(&mut daemon);
    assert!(!daemon.log().contains("BEGINNING"));

    client.sync().unwrap();
    fs::rename(&backup, daemon.path("away")).and(fs::create_dir(&backup)).unwrap();
    assert!(client.sync().is_err() && files_in(&backup).is_empty());
    fs::rename(daemon.path("away"), &backup).unwrap();
    keep_only(&daemon, "later");
    lose_heap(&mut daemon);
    assert_eq!(keys(&daemon), "later");
}

#[test]
fn a_heap_that_cannot_be_used_still_shows_that_a_log_is_outdated() {
    for (choice, outcome) in [("the backup", "log"), ("start empty", "")] {
        let mut daemon = mismatched("an older copy");
        let backup = daemon.path("backup");
        replace(&backup, &daemon.path("own"));
        daemon.revive();
        daemon.kill();
        // A copy of a heap that is in use is no more trusted than one from before a power cut.
        fs::copy(daemon.heap(), daemon.path("copy")).unwrap();
        fs::rename(daemon.path("copy"), daemon.heap()).unwrap();
        replace(&backup, &daemon.path("saved"));
        let refusal = daemon.refusal();
        assert_mentions(&refusal, &["older than the heap", "not mounted"]);
        choose(&daemon, &refusal, choice);
        daemon.revive();
        assert_eq!(keys(&daemon), outcome);
    }
}

#[test]
fn a_log_that_is_empty_damaged_or_cut_short_is_written_from_the_heap() {
    fn last(folder: &Path) -> PathBuf {
        files_in(folder).into_keys().rfind(|path| path.extension().is_some()).unwrap()
    }
    type Harm = fn(&Path) -> std::io::Result<()>;
    let harms: [(Harm, bool); 5] = [
        (|folder| fs::remove_dir_all(folder), false),
        (|folder| fs::remove_file(last(folder)), false),
        (|folder| fs::remove_file(folder.join("history")), false),
        (|folder| fs::remove_file(folder.join("digest")), true),
        (|folder| fs::File::options().write(true).open(last(folder))?.set_len(100), true),
    ];
    for (harm, sets_aside) in harms {
        let mut daemon = started("-m8");
        ["old", "new"].iter().for_each(|key| keep_only(&daemon, key));
        daemon.terminate();
        harm(&daemon.path("backup")).unwrap();
        daemon.revive();
        daemon.kvctl("sync").success();
        lose_heap(&mut daemon);
        assert_eq!(keys(&daemon), "new");
        assert_eq!(set_aside_in(&daemon.path("backup")).is_some(), sets_aside);
    }
}

/// With a second replica in `second`.
pub fn with_two_replicas(flags: &str) -> Daemon {
    let mut daemon = durable(flags);
    daemon.flags += &format!(" --backup {}", daemon.path("second").display());
    daemon
}

#[test]
fn an_older_copy_in_one_replica_is_set_aside() {
    for state in ["with the heap", "without the heap", "while it runs"] {
        let mut daemon = with_two_replicas("-m8");
        let (backup, saved) = (daemon.path("backup"), daemon.path("saved"));
        daemon.revive();
        keep_only(&daemon, "old");
        daemon.terminate();
        copy(&backup, &saved);
        daemon.revive();
        keep_only(&daemon, "new");
        if state != "while it runs" {
            daemon.terminate();
        }
        fs::rename(&backup, daemon.path("away")).and(fs::rename(&saved, &backup)).unwrap();
        match state {
            "with the heap" => daemon.revive(),
            "without the heap" => drop(lose_heap(&mut daemon)),
            _ => {}
        }
        wait_until("a sync succeeds", || daemon.kvctl("sync").code == Some(0));
        let found = [keys(&daemon), keys_in(&backup), keys_in(&set_aside_in(&backup).unwrap())];
        assert_eq!(found, ["new", "new", "old"], "{state}");
    }
}

#[test]
fn replicas_that_were_used_apart_are_refused_and_each_choice_works() {
    for (choice, outcome) in [("/backup", "first"), ("/second", "second")] {
        let mut daemon = with_two_replicas("-m8");
        daemon.revive();
        keep_only(&daemon, "common");
        let both = daemon.flags.clone();
        for (folder, key) in [("backup", "first"), ("second", "second")] {
            daemon.terminate();
            daemon.flags = format!("--backup {}", daemon.path(folder).display());
            lose_heap(&mut daemon);
            keep_only(&daemon, key);
        }
        // Each of these leaves none of the earlier files.
        for mib in [9, 10, 8] {
            daemon.kvctl(&format!("config set memory-limit {mib}")).success();
            daemon.kvctl("sync").success();
        }
        daemon.terminate();
        fs::remove_file(daemon.heap()).unwrap();
        daemon.flags = both;
        let refusal = daemon.refusal();
        assert_mentions(&refusal, &["replicas of the backup disagree"]);
        choose(&daemon, &refusal, choice);
        daemon.revive();
        daemon.kvctl("sync").success();
        daemon.terminate();
        assert_eq!(["backup", "second"].map(|it| keys_in(&daemon.path(it))), [outcome; 2]);
    }
}
