//! `kvctl stop`.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;

use kv_tests::{Daemon, Process, assert_mentions, needs_root, program};
use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

fn files_of(daemon: &Daemon) -> Vec<String> {
    let entries = daemon.dir().read_dir().unwrap();
    let mut names =
        Vec::from_iter(entries.map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

#[test]
fn a_suspended_bookkeeper_ends_in_order_and_the_items_stay() {
    let mut daemon = Daemon::start("-m8");
    daemon.kvctl("set key value").success();
    assert_mentions(daemon.kvctl("--pool other stop").failure(2), &["all pools"]);
    daemon.process().stop();
    assert_mentions(daemon.kvctl("stop").success(), &["stopped", "--free"]);
    assert!(daemon.process().has_ended() && daemon.process().wait().success());
    assert_mentions(daemon.kvctl("stop").failure(1), &["no bookkeeper", "--free"]);
    daemon.revive();
    assert_eq!(daemon.kvctl("get key").success(), "value");
}

#[test]
fn freeing_takes_all_heaps_and_slow_tiers_and_leaves_backups() {
    let mut daemon = Daemon::tiered("-m32 --slow-tier-size 8");
    daemon.revive();
    let backup = daemon.path("backup");
    daemon.kvctl(&format!("pool create kept max-memory=8 backup={}", backup.display())).success();
    daemon.kvctl("--pool kept set key value").success();
    let worker = daemon.worker();
    let said = daemon.kvctl("stop --free").success();
    assert_mentions(said, &["backups stay", &format!("{}  kv-worker", worker.process.pid())]);
    assert_eq!(files_of(&daemon), ["kept.pool", "secret"]);
    assert!(!daemon.path("slow").exists());
    assert_mentions(daemon.kvctl("stop --free").failure(1), &["no heap"]);
    daemon.revive();
    kv_tests::wait_until("it is restored", || {
        daemon.kvctl("--pool kept get key").stdout == "value"
    });
}

#[test]
fn a_heap_with_no_bookkeeper_is_freed_and_other_files_stay() {
    let (daemon, mut neighbour) = (Daemon::new(""), Daemon::tiered("-m8 --slow-tier-size 8"));
    assert_mentions(daemon.kvctl("stop --free").failure(1), &["no folder"]);
    neighbour.revive();
    let client = daemon.options().create(8 << 20).attach().unwrap();
    client.set("key", "value").unwrap();
    let path = |name| daemon.dir().join(name);
    fs::copy(daemon.heap(), path("default.heap.draft-0123456789abcdef")).unwrap();
    fs::copy(daemon.heap(), path("default.heap.saved")).unwrap();
    fs::write(path("java.heap"), [7; 9000]).unwrap();
    fs::write(path("java.slow"), "notes").unwrap();
    symlink(neighbour.heap(), path("linked.heap")).unwrap();
    symlink(neighbour.path("slow"), path("default.slow")).unwrap();
    assert_mentions(daemon.kvctl("stop --free").success(), &["deleted", "not a libkv heap"]);
    let others = ["default.heap.saved", "default.slow", "java.heap", "java.slow", "linked.heap"];
    assert_eq!(files_of(&daemon), others);
    assert!(neighbour.path("slow").exists());
    neighbour.kvctl("set key value").success();
    assert!(client.get("key").unwrap().is_none());
}

#[test]
fn a_socket_of_a_service_manager_is_neither_stopped_nor_woken() {
    let mut daemon = Daemon::start("-m8");
    daemon.process().stop();
    let path = daemon.dir().join("control");
    fs::remove_file(&path).unwrap();
    let manager = UnixListener::bind(&path).unwrap();
    manager.set_nonblocking(true).unwrap();
    assert_mentions(daemon.kvctl("stop --free").failure(2), &["systemctl stop"]);
    assert!(daemon.process().is_stopped());
    daemon.kill();
    while manager.accept().is_ok() {}
    assert_mentions(daemon.kvctl("stop --free").failure(2), &["systemctl stop"]);
    assert_eq!(manager.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    assert!(daemon.heap().exists());
}

#[test]
fn another_program_with_the_lock_gets_no_signal() {
    let mut daemon = Daemon::start("-m8");
    daemon.terminate();
    let folder = File::open(daemon.dir()).unwrap();
    folder.lock().unwrap();
    assert_mentions(daemon.kvctl("stop --free").failure(2), &["is no bookkeeper"]);
    assert!(daemon.heap().exists());
}

#[test]
fn a_hung_bookkeeper_keeps_its_heap() {
    let mut daemon = Daemon::start("-m8");
    let pid = Pid::from_raw(daemon.process().pid() as i32);
    if ptrace::seize(pid, ptrace::Options::empty()).is_err() {
        return kv_tests::skip("it needs ptrace");
    }
    ptrace::interrupt(pid).unwrap();
    waitpid(pid, Some(WaitPidFlag::__WALL)).unwrap();
    let output = daemon.kvctl("stop --free --timeout 0");
    ptrace::detach(pid, None).unwrap();
    assert_mentions(output.failure(2), &[&format!("kill -KILL {pid}")]);
    assert!(daemon.heap().exists());
}

#[test]
fn other_users_and_inner_namespaces_cannot_stop_it() {
    needs_root!();
    let mut daemon = Daemon::start("-m8 --allow-user 7001");
    let mut member = Process::command_as("kvctl", 7001);
    let output = Process::run(member.env("KV_DIR", daemon.dir()).args(["stop", "--free"]));
    assert_mentions(output.failure(2), &["only root"]);
    for flags in [&["--pid", "--fork"][..], &["--pid", "--fork", "--mount-proc"]] {
        let mut inside = daemon.command_for("unshare");
        let output =
            Process::run(inside.args(flags).arg(program("kvctl")).args(["stop", "--free"]));
        assert_mentions(output.failure(2), &["PID namespace"]);
    }
    assert!(!daemon.process().has_ended() && daemon.heap().exists());

    daemon.terminate();
    let mut inside = daemon.command_for("unshare");
    inside.args(["--pid", "--kill-child", "--mount-proc"]).arg(program("kv-bookkeeper"));
    daemon.launch(inside);
    daemon.await_ready();
    daemon.kvctl("stop").success();
    assert!(daemon.process().wait().success());
}
