use std::fs;
use std::process::{Command, Stdio};
use std::time::Duration;

use kv_tests::{Process, assert_mentions, needs_root, program, scratch_dir, wait_until};
use libkv_client::{Expiry, Write};
use nix::mount::{MntFlags, MsFlags, umount2};
use nix::sys::signal::Signal;

use super::{
    bytes_in, cut, durable, fill, find, flip, mark_incomplete, mount_privately, paths_in, report,
    restored, take_snapshot, tool,
};

#[test]
fn it_counts_the_items_that_a_restore_brings_back() {
    let mut daemon = durable("-m8", &["backup"]);
    let (client, folder) = (daemon.attach(), daemon.path("backup"));
    fill(&client, "flushed", 50);
    client.flush().unwrap();
    (0..2).for_each(|_| fill(&client, "item", 700));
    let long = "a key that is longer than the forty-eight bytes of the short hash";
    client.set(long, "x").unwrap();
    client.store("expired", "x", Write::set().expiry(Expiry::At(1))).unwrap();
    client.sync().unwrap();
    [long, "item:1"].iter().for_each(|key| assert!(client.delete(key).unwrap()));
    client.sync().unwrap();
    daemon.terminate();
    let before = bytes_in(&folder);
    let said = tool("verify", &[&folder]).success();
    assert_mentions(
        said,
        &["pool: default, with a heap of 8.0 MiB", "last written: 2", "sound: 699 items"],
    );
    assert!(bytes_in(&folder) == before);
    assert_eq!(restored(&folder).len(), 699);
}

#[test]
fn it_names_every_fault() {
    let mut daemon = durable("-m8", &["backup"]);
    let folder = daemon.path("backup");
    fill(&daemon.attach(), "item", 2500);
    daemon.terminate();
    let segments = paths_in(&folder, ".seg");
    let len = |index: usize| segments[index].metadata().unwrap().len();
    let expected = [
        format!("{:?} has a bad frame, at bytes 32 to", segments[6]),
        format!("{:?} has a wrong header, at bytes 0 to 32", segments[1]),
        format!("{:?} is missing, at bytes 0 to {}", segments[2], len(2)),
        format!("{:?} lacks its end, at bytes 32 to {}", segments[3], len(3)),
        format!("{:?} has no sound frame, at bytes 32 to", segments[4]),
        format!("{:?} cannot be read: it is not a plain file", segments[5]),
    ];
    flip(&segments[6], 80);
    flip(&segments[1], 26);
    fs::remove_file(&segments[2]).unwrap();
    cut(&segments[3], 32);
    flip(&segments[4], 33);
    fs::remove_file(&segments[5]).unwrap();
    nix::unistd::mkfifo(&segments[5], nix::sys::stat::Mode::S_IRWXU).unwrap();
    let said = report(tool("verify", &[&folder]), 1);
    assert_mentions(&said, &expected.each_ref().map(String::as_str));
    assert_eq!(said.matches("fault: ").count(), expected.len(), "{said}");

    // The verdict does not depend on anybody's reading it.
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = Command::new(program("kvctl"));
    command.args(["backup", "verify"]).arg(&folder).stdout(writer).stderr(Stdio::null());
    assert_eq!(Process::spawn(&mut command).wait().code(), Some(1));

    flip(&folder.join("digest"), 20);
    assert_mentions(
        report(tool("verify", &[&folder]), 1),
        &["digest\" fails its checksum", &expected[0]],
    );
}

#[test]
fn a_torn_tail_is_no_damage_but_a_bad_frame_that_was_synced_is() {
    let mut daemon = durable("-m8", &["backup"]);
    let folder = daemon.path("backup");
    fill(&daemon.attach(), "early", 10);
    fill(&daemon.attach(), "late", 1);
    take_snapshot(&daemon, "snapshot").success();
    daemon.kill();
    let (last, at) = find(&folder, b"late:0");
    flip(&last, at);
    assert_mentions(report(tool("verify", &[&folder]), 1), &["has a bad frame"]);
    cut(&last, at);
    assert_mentions(tool("verify", &[&folder]).success(), &["torn tail", "sound: 10 items"]);
    assert_eq!(restored(&folder).len(), 10);

    // A snapshot knows its own length.
    cut(&find(&daemon.path("snapshot"), b"late:0").0, at);
    assert_mentions(report(tool("verify", &[&daemon.path("snapshot")]), 1), &["lacks its end"]);
}

#[test]
fn a_log_that_was_being_written_again_is_not_sound() {
    let mut daemon = durable("-m8", &["backup"]);
    let folder = daemon.path("backup");
    fill(&daemon.attach(), "item", 10);
    daemon.terminate();
    mark_incomplete(&folder);
    assert_mentions(report(tool("verify", &[&folder]), 1), &["the log is incomplete"]);
    let said = report(tool("salvage", &[&folder, &daemon.path("to")]), 1);
    assert_mentions(said, &["the log is incomplete", "10 items are doubtful"]);
    assert!(!daemon.path("to/history").exists());
    flip(&folder.join("history"), 9);
    assert_mentions(report(tool("verify", &[&folder]), 1), &["history\" fails its checksum"]);
    let said = report(tool("salvage", &[&folder, &daemon.path("again")]), 1);
    assert_mentions(said, &["nothing tells whether the log was complete"]);
}

#[test]
fn what_is_no_backup_is_not_sound() {
    let scratch = scratch_dir();
    let digest = scratch.path().join("digest");
    for path in [scratch.path(), &digest] {
        assert_mentions(tool("verify", &[path]).failure(1), &["is not a backup"]);
    }
    fs::write(&digest, "the week's news").unwrap();
    assert_mentions(tool("verify", &[&digest]).failure(1), &["is not a backup"]);
    assert_mentions(report(tool("verify", &[scratch.path()]), 1), &["does not begin as libkv's"]);
    assert_mentions(tool("verify s3://bucket/prefix", &[]).failure(2), &["local folders only"]);
}

#[test]
fn a_lack_of_descriptors_is_no_fault_of_the_log() {
    let mut daemon = durable("-m8", &["backup"]);
    fill(&daemon.attach(), "item", 3000);
    daemon.terminate();
    let verify = |limit: &str| {
        let script = format!("ulimit {limit} 10 && exec \"$0\" backup verify \"$1\"");
        let paths = [program("kvctl"), daemon.path("backup")];
        Process::run(Command::new("sh").args(["-c", &script]).args(paths))
    };
    verify("-Sn").success();
    assert_mentions(verify("-n").failure(2), &["Too many open files"]);
}

#[test]
fn it_works_on_a_read_only_mount() {
    needs_root!();
    let mut daemon = durable("-m8", &["backup"]);
    let folder = daemon.path("backup");
    fill(&daemon.attach(), "item", 10);
    daemon.terminate();
    mount_privately(&folder, &folder, MsFlags::MS_BIND, "");
    mount_privately(
        &folder,
        &folder,
        MsFlags::MS_BIND | MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY,
        "",
    );
    assert!(fs::write(folder.join("probe"), "").is_err());
    assert_mentions(tool("verify", &[&folder]).success(), &["sound: 10 items"]);
    tool("salvage", &[&folder, &daemon.path("to")]).success();
    umount2(&folder, MntFlags::MNT_DETACH).unwrap();
}

#[test]
fn a_long_run_prints_its_progress_to_a_file_and_takes_little_memory() {
    let mut daemon = durable("-m8", &["backup"]);
    let folder = daemon.path("backup");
    fill(&daemon.attach(), "item", 10);
    daemon.terminate();
    // A hole, which takes long to search for frames.
    cut(paths_in(&folder, ".seg").last().unwrap(), 1 << 36);
    let mut command = Command::new(program("kvctl"));
    command.args(["backup", "verify"]).arg(&folder);
    let process = Process::spawn(command.stderr(fs::File::create(daemon.path("said")).unwrap()));
    let read_bytes = || {
        let io = fs::read_to_string(format!("/proc/{}/io", process.pid())).unwrap();
        io.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    wait_until("it has read much", || read_bytes() > 48 << 20);
    process.stop();
    let peak = process.of_each_thread("VmHWM").next().unwrap();
    assert!(peak.trim_end_matches(" kB").parse::<u64>().unwrap() < 32 << 10, "{peak}");
    std::thread::sleep(Duration::from_secs(1));
    process.signal(Signal::SIGCONT);
    wait_until("it tells its progress", || {
        fs::read_to_string(daemon.path("said")).unwrap().contains("verifying: 0% after")
    });
}
