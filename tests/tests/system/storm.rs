//! The kill storm, on each kind of heap.

use kv_tests::Daemon;
use kv_tests::storm::{Plan, Storm};

#[test]
fn no_acknowledged_write_is_lost() {
    Storm::run(Daemon::start("-m12 -M --cleaners 3"), Plan::STORE.of_mib(12));
}

#[test]
fn no_old_value_comes_back_from_a_cache_that_evicts() {
    Storm::run(Daemon::start("-m8"), Plan::CACHE.of_mib(8));
}

#[test]
fn nor_from_one_that_has_no_bookkeeper() {
    let daemon = Daemon::new("");
    daemon.options().create(8 << 20).attach().unwrap();
    Storm::run(daemon, Plan::CACHE.of_mib(8));
}

#[test]
fn no_write_is_lost_between_tiers() {
    let mut daemon = Daemon::tiered("-m8 -M --slow-tier-size 16 --write-backs");
    daemon.flags += " --max-memory 8 -m12";
    daemon.revive();
    daemon.kvctl("pool create ballast min-memory=8 max-memory=8").success();
    let Storm { daemon, .. } = Storm::run(daemon, Plan::STORE.of_mib(16));
    assert!(daemon.stat("moves_to_slow") > 0 && daemon.stat("moves_to_fast") > 0);
}

#[test]
fn the_backup_keeps_in_step() {
    let mut daemon = crate::durable::durable("-m12 -M --backup-ratio 2");
    daemon.revive();
    let Storm { clients, mut daemon, ledger, .. } = Storm::run(daemon, Plan::STORE.of_mib(12));
    drop(clients);
    daemon.kvctl("sync").success();
    daemon.kill();
    std::fs::remove_file(daemon.heap()).unwrap();
    daemon.revive();
    ledger.verify_all(&daemon.attach());
}
