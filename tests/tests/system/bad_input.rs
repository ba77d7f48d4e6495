//! Each mistake gets an error that names the cause and the remedy, and nothing is lost.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use kv_tests::{Daemon, Process, assert_mentions, needs_root, program};

#[test]
fn keys_and_values_out_of_range() {
    let daemon = Daemon::start("-m8");
    for guarded in [false, true] {
        let cache = daemon.options().guarded(guarded).attach().unwrap();
        cache.set([b'k'; 250], vec![0; 1 << 20]).unwrap();
        for key in [&[][..], &[b'k'; 251], &[b'k'; 100_000]] {
            let parts = ["1 to 250 bytes", &format!("has {}", key.len())];
            assert_mentions(cache.set(key, "v").unwrap_err(), &parts);
            assert_mentions(cache.get(key).unwrap_err(), &parts);
        }
        let oversized = vec![0; (1 << 20) + 1];
        cache.set("key", "old").unwrap();
        assert_mentions(
            cache.replace("key", &oversized).unwrap_err(),
            &["1048577", "1048576", "-I"],
        );
        assert!(cache.get("key").unwrap().is_some());
        cache.set("key", &oversized).unwrap_err();
        assert!(cache.get("key").unwrap().is_none(), "a failed set leaves no outdated value");
    }
}

#[test]
fn no_bookkeeper() {
    let mut daemon = Daemon::new("-m8");
    let parts = ["no bookkeeper is running", "start kv-bookkeeper"];
    assert_mentions(daemon.options().attach().unwrap_err(), &parts);
    daemon.revive();
    daemon.kill();
    assert_mentions(daemon.kvctl("get key").failure(2), &parts);
}

#[test]
fn a_stopped_bookkeeper() {
    let mut daemon = Daemon::start("-m8");
    daemon.process().stop();
    let options = daemon.options().bookkeeper_timeout(std::time::Duration::from_millis(50));
    assert_mentions(options.attach().unwrap_err(), &["does not answer", "stopped"]);
}

#[test]
fn a_second_bookkeeper() {
    let daemon = Daemon::start("-m8");
    daemon.kvctl("set key value").success();
    assert_mentions(daemon.refusal(), &["another bookkeeper is running", "--dir"]);
    assert_eq!(daemon.kvctl("get key").success(), "value");
}

#[test]
fn heap_files_that_are_foreign_truncated_or_newer_stay_as_they_are() {
    let refusal_after = |spoil: fn(&File)| {
        let mut daemon = Daemon::start("-m8");
        daemon.terminate();
        spoil(&File::options().write(true).open(daemon.heap()).unwrap());
        let before = fs::read(daemon.heap()).unwrap();
        let refusal = daemon.refusal();
        assert!(fs::read(daemon.heap()).unwrap() == before);
        refusal
    };
    let foreign =
        refusal_after(|file| file.set_len(0).and(file.write_all_at(b"my notes", 0)).unwrap());
    assert_mentions(foreign, &["not a libkv heap", "move it away"]);
    assert_mentions(refusal_after(|file| file.set_len(0).unwrap()), &["not a libkv heap"]);
    assert_mentions(
        refusal_after(|file| file.set_len(5 << 20).unwrap()),
        &["truncated", "delete it"],
    );
    let newer = refusal_after(|file| {
        // The spare superblock ends where a segment starts.
        let spares = (1..16).map(|segment| (segment << 16) - 128);
        spares.chain([0]).for_each(|at| file.write_all_at(&[2], at + 8).unwrap());
    });
    assert_mentions(newer, &["format 2", "upgrade libkv"]);
}

#[test]
fn other_files_in_the_way_stay_as_they_are() {
    for name in ["control", "secret", "default.new"] {
        let daemon = Daemon::new("-m8");
        let path = daemon.dir().join(name);
        fs::create_dir(daemon.dir()).and(fs::write(&path, "mine")).unwrap();
        assert_mentions(daemon.refusal(), &[name, "move it"]);
        assert_eq!(fs::read(path).unwrap(), b"mine");
    }
}

#[test]
fn a_client_refuses_a_heap_that_it_does_not_understand() {
    let daemon = Daemon::start("-m8");
    File::options().write(true).open(daemon.heap()).unwrap().write_all_at(&[2], 8).unwrap();
    assert_mentions(daemon.options().attach().unwrap_err(), &["format 2", "upgrade"]);
}

#[test]
fn too_little_room_on_the_file_system() {
    needs_root!();
    let daemon = Daemon::new("");
    fs::create_dir(daemon.dir()).unwrap();
    let script = r#"mount -t tmpfs -o size=64m tmpfs "$1" && "$0" --dir "$1" -m100; ls -A "$1""#;
    let output = Process::run(
        Command::new("unshare")
            .args(["-m", "sh", "-c", script])
            .args([program("kv-bookkeeper"), daemon.dir()]),
    );
    assert_mentions(output.stderr, &["needs 100", "only 64", "lower -m", "--shm-size"]);
    assert_eq!(output.stdout, "", "nothing is left behind");
}

#[test]
fn flags_out_of_range() {
    for (flags, cause) in [
        ("-m7", "from 8 MiB to 1 TiB"),
        ("-m2t", "from 8 MiB to 1 TiB"),
        ("-m lots", "whole number"),
        ("-m8 -I5m", "half the heap"),
        ("--slow-tier node:0 --slow-tier-size 8", "nodes:LIST"),
        ("-m8 --slow-tier /dev/shm/unused --slow-tier-size 1g", "from 8 to 512"),
        ("--allow-group no-such-group", "no such group"),
    ] {
        let output = Process::run(&mut Daemon::new(flags).command());
        assert_ne!(output.code, Some(0));
        assert_mentions(output.stderr, &[cause]);
    }
}
