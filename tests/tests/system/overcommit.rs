//! Sizes that the file system has room for, and memory has not. Taking them would get something killed.

use std::fs;

use kv_tests::cgroup::Cgroup;
use kv_tests::{Daemon, Process, assert_mentions, skip, wait_until};

use crate::pools::{configured, mib};

pub const NEEDS: &str = "it needs to make a memory cgroup, on a machine without swap";

pub fn cgroup_of_100_mib() -> Option<Cgroup> {
    let has_swap = fs::read_to_string("/proc/swaps").is_ok_and(|list| list.lines().count() > 1);
    Cgroup::new(100).filter(|_| !has_swap)
}

#[test]
fn a_start_is_refused() {
    let Some(cgroup) = cgroup_of_100_mib() else { return skip(NEEDS) };
    let refusal = |daemon: &Daemon| {
        let refusal = Process::run(&mut cgroup.around(daemon)).failure(1);
        assert!(!daemon.heap().exists());
        refusal
    };
    assert_mentions(refusal(&Daemon::new("-m120")), &["needs 120", "of memory left", "lower -m"]);

    let mut tiered = Daemon::new("");
    tiered.flags =
        format!("-m16 --slow-tier-size 120m --slow-tier {}", tiered.path("slow").display());
    assert_mentions(refusal(&tiered), &["needs 120", "of memory left", "--slow-tier-size"]);

    let mut pooled = configured("[pool.other]\n");
    pooled.flags += " -m120";
    assert_mentions(refusal(&pooled), &["would take 120", "only 100", "lower -m"]);
}

#[test]
fn a_resize_is_refused_and_loses_nothing() {
    let Some(cgroup) = cgroup_of_100_mib() else { return skip(NEEDS) };
    let mut daemon = Daemon::new("-m48");
    cgroup.start(&mut daemon);
    daemon.kvctl("set key value").success();
    assert_mentions(daemon.kvctl("config set memory-limit 64").failure(2), &["of memory left"]);
    assert_eq!(daemon.kvctl("get key").success(), "value");
}

#[test]
fn pools_stop_growing() {
    let Some(cgroup) = cgroup_of_100_mib() else { return skip(NEEDS) };
    let mut daemon = configured("[pool.other]\n");
    daemon.flags += " -m100";
    cgroup.start(&mut daemon);
    wait_until("it says why", || daemon.log().contains("no memory left"));
    let held = mib(&daemon.attach(), "held_bytes") + mib(&daemon.attach_to("other"), "held_bytes");
    assert!((60..=92).contains(&held), "{held}");
}

#[test]
fn a_heap_that_was_elastic_does_not_take_its_whole_ceiling() {
    let Some(cgroup) = cgroup_of_100_mib() else { return skip(NEEDS) };
    let mut daemon = Daemon::new("--elastic");
    cgroup.start(&mut daemon);
    daemon.terminate();
    daemon.flags.clear();
    let refusal = Process::run(&mut cgroup.around(&daemon)).failure(1);
    assert_mentions(refusal, &["no memory left", "--elastic"]);
}
