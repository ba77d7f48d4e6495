//! The bookkeeper as a process.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use kv_tests::{Daemon, Process, assert_mentions, needs_root, wait_until};
use libkv_client::Protection;

#[test]
fn an_idle_bookkeeper_never_wakes() {
    let mut daemon = Daemon::start("-m8");
    let mut worker = daemon.worker();
    worker.order("load fill 1 100000 1000 50000");
    let process = daemon.process();
    let activity = || {
        let fields = ["voluntary_ctxt_switches", "nonvoluntary_ctxt_switches", "State"];
        fields.map(|field| process.of_each_thread(field).collect::<Vec<_>>())
    };
    wait_until("no thread runs for three seconds", || {
        let before = activity();
        std::thread::sleep(Duration::from_secs(3));
        before == activity() && before[2].iter().all(|state| state.starts_with('S'))
    });
}

#[test]
fn sigterm_leaves_the_heap_and_takes_the_socket() {
    let mut daemon = Daemon::start("-m8");
    daemon.kvctl("set key value").success();
    daemon.terminate();
    assert!(!daemon.dir().join("control").exists());
    assert_eq!(fs::metadata(daemon.heap()).unwrap().mode() & 0o777, 0o600);
    daemon.flags.clear();
    daemon.revive();
    assert_eq!(daemon.kvctl("get key").success(), "value");
    assert_eq!(daemon.stat("limit_maxbytes"), 8 << 20);
}

#[test]
fn an_ordinary_user_needs_no_arguments() {
    needs_root!();
    let (uid, mut daemon) = (2_000_000 + std::process::id(), Daemon::new(""));
    let command = |name| {
        let mut command = Process::command_as(name, uid);
        command.env_clear();
        command
    };
    daemon.launch(command("kv-bookkeeper"));
    daemon.await_ready();
    Process::run(command("kvctl").args(["set", "key", "value"])).success();
    assert_eq!(Process::run(command("kvctl").args(["get", "key"])).success(), "value");
    daemon.terminate();
    fs::remove_dir_all(format!("/dev/shm/libkv-{uid}")).unwrap();
}

#[test]
fn everything_tells_the_protection_in_force() {
    let daemon = Daemon::start("-m8");
    let has_keys = kv_gate::Gate::with_keys().is_ok();
    let protection = daemon.attach().protection();
    assert_eq!(protection, if has_keys { Protection::Gated } else { Protection::Ungated });
    assert_mentions(daemon.log(), &[&format!("clients run {protection}")]);
    assert_mentions(daemon.kvctl("doctor").success(), &[&format!("clients run {protection}")]);
    assert_mentions(daemon.kvctl("stats").success(), &[&format!(" {protection}\n")]);
}

#[test]
fn helpers_clean_when_the_first_cleaner_lags() {
    let mut daemon = Daemon::start("-m8 --cleaners 3");
    let mut worker = daemon.worker();
    let wakes = |daemon: &mut Daemon| -> Vec<u64> {
        let process = &*daemon.process();
        let threads =
            process.of_each_thread("Name").zip(process.of_each_thread("voluntary_ctxt_switches"));
        threads
            .filter(|(name, _)| name == "helper")
            .map(|(_, count)| count.parse().unwrap())
            .collect()
    };
    wait_until("both have been called on", || {
        worker.order("load fill 1 1000000 5000 20000");
        matches!(wakes(&mut daemon)[..], [first, second] if first.min(second) >= 10)
    });
    daemon.assert_sound();
}
