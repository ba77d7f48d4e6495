//! A folder on overlayfs, which is what a container's own files are on.

use std::fs;
use std::process::Command;

use kv_tests::storm::{Plan, Storm};
use kv_tests::{Daemon, Process, assert_mentions, needs_root, program, wait_until};

fn on_overlay(flags: &str) -> Daemon {
    let mut daemon = Daemon::on_overlay(flags);
    daemon.revive();
    daemon
}

#[test]
fn no_increment_is_lost_whatever_the_host_does() {
    needs_root!();
    let daemon = on_overlay("-m8");
    daemon.attach().set("counter", "0").unwrap();
    let habits = ["host pid", "host close-descriptors", "host fork", "host daemonize"];
    let mut workers = habits.map(|habit| {
        let mut worker = daemon.worker();
        worker.ask(habit);
        worker
    });
    workers.iter_mut().for_each(|worker| worker.tell("load incr counter 300000"));
    workers.iter_mut().for_each(|worker| assert_eq!(worker.hear(), "ok"));
    assert_eq!(daemon.attach().get("counter").unwrap().unwrap().value, b"1200000");
    assert_eq!(daemon.stat("repairs"), 0);
    daemon.assert_sound();
}

#[test]
fn a_client_lives_until_its_own_end_and_not_its_childs() {
    needs_root!();
    let daemon = on_overlay("-m8");
    for end in ["kill", "exec"] {
        let mut worker = daemon.worker();
        let pid = worker.process.pid();
        let is_listed = || daemon.clients().iter().any(|client| client["pid"] == pid);
        worker.order("set counter 0; host spawn-child counter; host close-descriptors");
        assert!(is_listed());
        worker.tell(&format!("at BucketLocked {end} set key value"));
        wait_until("it counts as dead", || !is_listed());
        daemon.attach().set("key", "other").unwrap();
    }
}

#[test]
fn the_storm_loses_nothing() {
    needs_root!();
    Storm::run(on_overlay("-m12 -M"), Plan { kills: 150, guarded_writers: 1, ..Plan::STORE });
}

#[test]
fn a_client_that_cannot_show_that_it_lives_is_told_so() {
    needs_root!();
    let daemon = on_overlay("-m8");
    for action in ["kill", "refuse"] {
        let mut worker = daemon.new_worker();
        worker.order(&format!("host forbid aio {action}"));
        assert_mentions(worker.ask("attach"), &["overlayfs", "AIO", "attach guarded"]);
        worker.order("attach guarded; set key value");
    }
}

#[test]
fn a_bookkeeper_whose_self_test_fails_does_not_start() {
    needs_root!();
    let daemon = Daemon::on_overlay("-m8");
    let mut sandboxed = Command::new(program("kv-worker"));
    let script =
        format!("host forbid aio refuse\nhost exec {}\n", program("kv-bookkeeper").display());
    let output = Process::run_with(sandboxed.env("KV_DIR", daemon.dir()), script.as_bytes());
    assert_mentions(output.failure(1), &["overlayfs", "AIO", "--dir"]);
    let left = fs::read_dir(daemon.dir()).unwrap().map(|entry| entry.unwrap().file_name());
    assert!(left.into_iter().all(|name| !name.to_string_lossy().starts_with("default")));
}
