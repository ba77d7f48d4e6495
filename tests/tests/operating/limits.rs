//! A bookkeeper under resource limits, without /proc, and in a time namespace.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use kv_tests::{
    Daemon, Process, assert_mentions, needs_root, program, scratch_dir, skip, wait_until,
};

const MIB: usize = 1 << 20;
const WITHOUT_PROC: [&str; 6] =
    ["unshare", "--mount", "sh", "-c", "mount -t tmpfs none /proc && exec \"$@\"", "sh"];

fn under(prefix: &[&str], daemon: &Daemon) -> Command {
    let mut command = daemon.command_for(prefix[0]);
    command.args(&prefix[1..]).arg(program("kv-bookkeeper")).args(daemon.flags.split_whitespace());
    command
}

/// Not started yet, with a socket, a backup and a slow tier.
fn with_every_part() -> Daemon {
    let mut daemon = Daemon::tiered("-m8 -t2 --cleaners 2 --slow-tier-size 8");
    daemon.flags +=
        &format!(" -s {} --backup {}", daemon.socket().display(), daemon.path("backup").display());
    daemon
}

fn answers(daemon: &Daemon) -> bool {
    let (mut socket, mut reply) = (UnixStream::connect(daemon.socket()).unwrap(), [0; 5]);
    let asked = socket.write_all(b"mg key s\r\n").and_then(|()| socket.read_exact(&mut reply));
    asked.is_ok() && reply == *b"HD s5"
}

/// Raises the limit until the bookkeeper starts. Until then it must name the limit, and from then
/// on it must serve.
fn start_under_lowest(flag: &str, name: &str, values: impl Iterator<Item = usize>) -> Daemon {
    for (attempt, value) in values.enumerate() {
        let mut daemon = with_every_part();
        daemon.launch(under(&["prlimit", &format!("{flag}={value}")], &daemon));
        wait_until("it is ready or has ended", || {
            daemon.process().has_ended() || daemon.log().contains("ready in")
        });
        if daemon.log().contains("ready in") {
            assert!(attempt > 0, "the first limit is too high to test anything");
            daemon.kvctl("set key value").success();
            // There may be room for only one connection, and the last one may not be closed yet.
            wait_until("the socket is served", || answers(&daemon));
            return daemon;
        }
        assert_eq!(daemon.process().wait().code(), Some(1));
        assert_mentions(daemon.log(), &[name]);
    }
    panic!("it starts under none of the limits");
}

/// Connects until the bookkeeper runs short. It must say why, and recover.
fn assert_survives_a_crowd(daemon: &Daemon, name: &str) {
    let mut crowd = Vec::new();
    wait_until("it refuses a client and names the limit", || {
        crowd.extend((0..10).map(|_| UnixStream::connect(daemon.dir().join("control")).unwrap()));
        daemon.kvctl("get key").stderr.contains(name)
    });
    drop(crowd);
    wait_until("it admits clients again", || daemon.kvctl("get key").stdout == "value");
}

#[test]
fn a_limit_on_file_size() {
    let daemon = start_under_lowest("--fsize", "RLIMIT_FSIZE", [4096, MIB, 8 * MIB].into_iter());
    assert_mentions(daemon.kvctl("config set memory-limit 16").failure(2), &["RLIMIT_FSIZE"]);
    assert_eq!(daemon.kvctl("get key").success(), "value");
}

#[test]
fn a_limit_on_open_files() {
    let daemon = start_under_lowest("--nofile", "RLIMIT_NOFILE", 5..64);
    assert_survives_a_crowd(&daemon, "RLIMIT_NOFILE");
}

#[test]
fn a_limit_on_address_space() {
    let daemon = start_under_lowest("--as", "RLIMIT_AS", (32..128).step_by(2).map(|mib| mib * MIB));
    assert_survives_a_crowd(&daemon, "RLIMIT_AS");
    assert_mentions(daemon.kvctl("config set memory-limit 64").failure(2), &["RLIMIT_AS"]);
    wait_until("it still has its items", || daemon.kvctl("get key").stdout == "value");
}

#[test]
fn without_proc_it_says_so_and_creates_nothing() {
    needs_root!();
    let daemon = Daemon::new("-m8");
    assert_mentions(Process::run(&mut under(&WITHOUT_PROC, &daemon)).failure(1), &["needs /proc"]);
    assert!(!daemon.dir().exists());
}

#[test]
fn a_client_without_proc_says_that_the_socket_path_is_too_long() {
    needs_root!();
    let short = scratch_dir();
    let long = tempfile::Builder::new().prefix(&"d".repeat(120)).tempdir_in(&short).unwrap();
    let mut daemon = Daemon::inside(long, "-m8");
    let (dir, link) = (daemon.dir(), short.path().join("link"));
    let kvctl_without_proc = |dir: &Path, arguments: &str| {
        let mut command = Command::new(WITHOUT_PROC[0]);
        command.args(&WITHOUT_PROC[1..]).arg(program("kvctl")).args(arguments.split(' '));
        Process::run(command.env("KV_DIR", dir))
    };
    std::fs::create_dir(&dir).unwrap();
    assert_mentions(kvctl_without_proc(&dir, "get key").failure(2), &["no bookkeeper is running"]);

    daemon.revive();
    daemon.kvctl("set key value").success();
    for arguments in ["get key", "config get"] {
        let message = kvctl_without_proc(&dir, arguments).failure(2);
        assert_mentions(&message, &["longer than 107 bytes", "/proc", "symbolic link"]);
        assert!(!message.contains("no bookkeeper"), "{message}");
    }
    std::os::unix::fs::symlink(&dir, &link).unwrap();
    assert_eq!(kvctl_without_proc(&link, "get key").success(), "value");
}

#[test]
fn in_a_time_namespace_it_cleans_and_expires() {
    for offset in ["--monotonic=100000000", "--monotonic=-10"] {
        let shifted = ["unshare", "--time", offset, "--kill-child"];
        if Process::run(Command::new("unshare").args(&shifted[1..]).arg("true")).code != Some(0) {
            return skip("it needs root, and time namespaces");
        }
        let mut daemon = with_every_part();
        daemon.launch(under(&shifted, &daemon));
        daemon.await_ready();
        daemon.worker().order("load fill 1 1000000 5000 20000");
        let mut wire = daemon.wire();
        assert_eq!(wire.ask("set lasting 0 600 1\r\nv"), "STORED");
        assert_eq!(wire.ask("set brief 0 1 1\r\nv"), "STORED");
        let client = daemon.attach();
        wait_until("it has expired", || client.get("brief").unwrap().is_none());
        assert!(client.get("lasting").unwrap().is_some());
        daemon.assert_sound();
    }
}
