//! The gate, on real protection keys. `tests/vm/test gate` runs this where the CPU has none.

use kv_gate::Gate;
use kv_tests::{Daemon, assert_mentions};

macro_rules! needs_keys {
    () => {
        if let Err(reason) = Gate::with_keys() {
            return kv_tests::skip(&format!("{}; run tests/vm/test gate", reason.diagnosed()));
        }
    };
}

fn accidents() -> impl Iterator<Item = String> {
    let moments = ["between-calls", "in-other-thread", "in-handler", "after-panic"];
    moments.into_iter().flat_map(|moment| {
        ["read", "write", "system-call"].map(|access| format!("stray {access} {moment}"))
    })
}

#[test]
fn every_stray_access_is_stopped() {
    needs_keys!();
    let daemon = Daemon::start("-m8");
    assert_mentions(daemon.log(), &["clients run gated"]);
    for accident in accidents() {
        let mut worker = daemon.worker();
        assert_eq!(worker.ask("protection"), "gated");
        worker.order("set key value");
        assert_eq!(worker.ask(&accident), "stopped", "{accident}");
    }
    daemon.assert_sound();
}

#[test]
fn without_a_key_the_same_accesses_get_through_and_the_client_says_so() {
    let daemon = Daemon::start("-m8");
    for accident in accidents() {
        let mut worker = daemon.new_worker();
        worker.order("host use-up-keys; attach");
        assert_eq!(worker.ask("protection"), "ungated");
        assert_eq!(worker.ask(&accident), "got through", "{accident}");
    }
}

#[test]
fn a_forked_child_is_gated_too() {
    needs_keys!();
    let daemon = Daemon::start("-m8");
    let mut worker = daemon.worker();
    worker.order("host fork; set key value");
    assert_eq!(worker.ask("stray write between-calls"), "stopped");
}

#[test]
fn an_argument_that_points_into_the_heap_is_refused() {
    let daemon = Daemon::start("-m8");
    let mut worker = daemon.worker();
    worker.order("set key value");
    for role in ["key", "keys", "written-key", "value", "buffer"] {
        assert_mentions(worker.ask(&format!("stray argument {role}")), &["points into libkv"]);
    }
    assert_eq!(worker.ask("get key"), "value");
}

#[test]
fn only_our_own_two_bits_change() {
    needs_keys!();
    let daemon = Daemon::start("-m8");
    assert_eq!(daemon.worker().ask("stray other-keys"), "2 bits differ inside, and 0 after");
}

#[test]
fn the_slow_tier_is_behind_the_gate_too() {
    needs_keys!();
    let mut daemon = Daemon::tiered("-m8 --slow-tier-size 8");
    daemon.revive();
    let mut worker = daemon.worker();
    assert_mentions(worker.ask("stray argument value"), &["points into libkv"]);
    assert_eq!(worker.ask("stray write between-calls"), "stopped");
}
