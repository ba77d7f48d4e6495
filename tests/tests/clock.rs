//! Expiry under wrong clocks. Stepping the real one needs a machine of our own: `tests/vm/test clock`.

use std::time::{Duration, SystemTime};

use kv_tests::{Daemon, Version, Worker, needs_released, needs_root, program, wait_until};
use libkv_client::{Client, Expiry, Write};
use nix::time::ClockId;

const DAY: i64 = 24 * 60 * 60;

macro_rules! needs_own_machine {
    () => {
        if std::env::var_os("KV_TEST_EMULATED").is_none() {
            return kv_tests::announce_skip("it steps the clock; run tests/vm/test clock");
        }
    };
}

fn wall() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

fn step_clock(seconds: i64) {
    let now = ClockId::CLOCK_REALTIME.now().unwrap();
    let then = nix::sys::time::TimeSpec::new(now.tv_sec() + seconds, now.tv_nsec());
    ClockId::CLOCK_REALTIME.set_time(then).unwrap();
}

fn store_for(client: &Client, key: &str, seconds: u32) {
    client.store(key, "1", Write::set().expiry(Expiry::In(seconds))).unwrap();
}

/// The item was stored for an hour, a moment ago.
#[track_caller]
fn assert_an_hour_left(client: &Client, key: &str) {
    let expiry = client.get(key).unwrap().unwrap_or_else(|| panic!("{key} is gone")).meta.expiry;
    let Expiry::At(second) = expiry else { panic!("{key} never expires") };
    assert!((3300..=3602).contains(&(i64::from(second) - wall())), "{key}: {second} at {}", wall());
}

/// A client that `launcher` starts agrees with the others on what lasts and what does not.
fn shares_the_time(daemon: &Daemon, launcher: &[&str]) {
    let client = daemon.attach();
    store_for(&client, "ours", 3600);
    client.store("past", "1", Write::set().expiry(Expiry::At(wall() as u32 + 1))).unwrap();
    let mut command = daemon.command_for(launcher[0]);
    command.args(&launcher[1..]).arg(program("kv-worker"));
    let mut worker = Worker::spawn(command);
    worker.order("attach; set-for theirs 3600");
    assert_eq!(worker.ask("incr ours"), "2");
    wait_until("it sees an item expire", || worker.ask("get past") == "miss");
    ["ours", "theirs"].iter().for_each(|key| assert_an_hour_left(&client, key));
}

#[test]
fn faketime_in_one_client_changes_nothing() {
    if std::env::var_os("KV_TEST_EMULATED").is_some() {
        return kv_tests::announce_skip("the emulated machine has no faketime");
    }
    let daemon = Daemon::start("-m8");
    for shift in ["+1d", "-1d"] {
        shares_the_time(&daemon, &["faketime", "-f", shift]);
    }
}

#[test]
fn a_time_namespace_changes_nothing() {
    needs_root!();
    let daemon = Daemon::start("-m8");
    let in_namespace =
        ["unshare", "--time", "--boottime=86400", "--monotonic=86400", "--kill-child"];
    let without_proc = ["--mount", "sh", "-c", "mount -t tmpfs none /proc && exec \"$@\"", "-"];
    let try_both = || {
        shares_the_time(&daemon, &in_namespace);
        shares_the_time(&daemon, &[&in_namespace[..], &without_proc].concat());
    };
    try_both();
    needs_own_machine!();
    step_clock(2 * DAY);
    wait_until("the bookkeeper has noticed", || daemon.log().contains("stepped"));
    try_both();
}

#[test]
fn a_step_neither_ends_nor_prolongs_a_life() {
    needs_own_machine!();
    for (step, has_bookkeeper) in [(DAY, true), (-DAY, true), (DAY, false), (-DAY, false)] {
        let mut daemon = Daemon::start("-m8");
        let client = daemon.attach();
        store_for(&client, "long", 3600);
        store_for(&client, "short", 2);
        if !has_bookkeeper {
            daemon.kill();
        }
        step_clock(step);
        assert_an_hour_left(&client, "long");
        client.store("dated", "1", Write::set().expiry(Expiry::At(wall() as u32 + 3600))).unwrap();
        wait_until("the short life ends", || !client.contains("short").unwrap());
        // A new bookkeeper, and a copy to a heap of another size.
        daemon.flags = "-m16".into();
        daemon.revive();
        for client in [client, daemon.options().guarded(true).attach().unwrap()] {
            client.incr("long", 1).unwrap();
            ["long", "dated"].iter().for_each(|key| assert_an_hour_left(&client, key));
        }
    }
}

#[test]
fn the_backup_goes_on_through_a_step_and_remembers_it() {
    needs_own_machine!();
    for step in [DAY, -DAY] {
        let mut daemon = Daemon::new("-m8");
        daemon.flags += &format!(" --backup {}", daemon.path("backup").display());
        daemon.revive();
        let client = daemon.attach();
        store_for(&client, "before", 3600);
        step_clock(step);
        store_for(&client, "after", 3600);
        client.sync().unwrap();
        daemon.kill();
        std::fs::remove_file(daemon.heap()).unwrap();
        daemon.revive();
        std::thread::sleep(Duration::from_millis(20));
        ["before", "after"].iter().for_each(|key| assert_an_hour_left(&client, key));
    }
}

#[test]
fn a_heap_that_a_released_client_uses_follows_the_wall_clock() {
    needs_own_machine!();
    needs_released!();
    for attaches_first in [true, false] {
        let daemon = Daemon::start("-m8");
        let mut old = Worker::spawn(daemon.command_for(Version::Released.program("kv-worker")));
        attaches_first.then(|| old.order("attach"));
        step_clock(DAY);
        (!attaches_first).then(|| old.order("attach"));
        wait_until("the bookkeeper says so", || daemon.log().contains("libkv 0.1"));
        store_for(&daemon.attach(), "key", 3600);
        assert_eq!(old.ask("get key"), "1");
    }
}
