//! The gate, on real protection keys. `tests/vm/test gate` runs this where the CPU has none.

use std::path::Path;
use std::sync::Arc;

use kv_gate::Gate;
use kv_store::Store;
use kv_tests::c::{compile, linked_to_libkv};
use kv_tests::{Daemon, Worker, assert_mentions, program, scratch_dir, wait_until};
use nix::sys::signal::Signal;

macro_rules! needs_keys {
    () => {
        if let Err(reason) = Gate::with_keys() {
            return kv_tests::skip(&format!("{reason}; run tests/vm/test gate"));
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
fn a_heap_with_no_bookkeeper_is_behind_the_gate_too() {
    needs_keys!();
    for (gate, attach) in [("on", "attach"), ("writes", "attach"), ("on", "temporary")] {
        let daemon = Daemon::new("");
        let mut command = daemon.command_for(program("kv-worker"));
        command.env("KV_CREATE", "8m").env("KV_GATE", gate);
        let mut worker = Worker::spawn(command);
        // Enough to wrap the log, so that it cleans in steps.
        worker.order(&format!("{attach}; load fill 1 100000 4000 5000; set key value"));
        assert_eq!(worker.ask("get key"), "value");
        assert_eq!(worker.ask("stray write between-calls"), "stopped", "{gate} {attach}");
    }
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
fn a_gate_for_writes_stops_stray_stores_even_inside_a_get() {
    needs_keys!();
    let daemon = Daemon::start("-m8");
    let new_worker = |gate| daemon.worker_with("KV_GATE", gate, "attach; set key value");
    for moment in ["between-calls", "in-other-thread", "in-handler", "after-panic", "in-get"] {
        assert_eq!(new_worker("writes").ask(&format!("stray write {moment}")), "stopped");
    }
    assert_eq!(new_worker("on").ask("stray write in-get"), "got through");
    let mut worker = new_worker("writes");
    assert_eq!(worker.ask("protection"), "gated-writes");
    assert_eq!(worker.ask("stray read between-calls"), "got through");
    assert_eq!(worker.ask("get key"), "value");
    // A handler starts with no access at all.
    assert_eq!(worker.ask("stray get-in-handler"), "v");
    assert_mentions(worker.ask("stray argument buffer"), &["points into libkv"]);
    worker.order("host fork");
    assert_eq!(worker.ask("get key"), "value");
    assert_eq!(worker.ask("stray write in-get"), "stopped");
    daemon.assert_sound();
}

#[test]
fn reads_that_do_not_open_the_gate_are_counted_whichever_bookkeeper_runs() {
    needs_keys!();
    let mut daemon = Daemon::start("-m8");
    let mut worker = daemon.worker_with("KV_GATE", "writes", "attach; set key value");
    let mut read = || (0..10).for_each(|_| assert_eq!(worker.ask("get key"), "value"));
    read();
    wait_until("the reads are counted", || daemon.stat("get_hits") == 10);
    let clients = daemon.kvctl("clients").success();
    assert!(clients.contains("gated-writes") && !clients.contains("guarded"), "{clients}");
    daemon.kill();
    read();
    daemon.revive();
    read();
    wait_until("all are counted", || daemon.stat("get_hits") == 30);
}

#[test]
fn reads_open_no_links_while_the_heap_is_being_replaced() {
    needs_keys!();
    let mut daemon = Daemon::start("-m8");
    let mut worker = daemon.worker_with("KV_GATE", "writes", "attach; set key value");
    let maps = format!("/proc/{}/maps", worker.process.pid());
    let mut has_link_after_get = || {
        assert_eq!(worker.ask("get key"), "value");
        std::fs::read_to_string(&maps).unwrap().contains("memfd:libkv")
    };
    assert!(has_link_after_get());
    // As in the middle of a resize.
    daemon.process().signal(Signal::SIGSTOP);
    let file = std::fs::File::options().read(true).write(true).open(daemon.heap()).unwrap();
    let liveness = kv_heap::LivenessCheck::new(&file.try_clone().unwrap().into()).unwrap();
    Store::map(&file, None, kv_heap::Access::ReadWrite, Arc::new(liveness)).unwrap().retire();
    assert!(!has_link_after_get());
    daemon.kill();
}

#[test]
fn two_clients_of_one_process_keep_their_own_gates() {
    needs_keys!();
    let daemon = Daemon::start("-m8");
    let attach = |gate| daemon.options().gate(gate).attach().unwrap();
    let clients = [libkv_client::Gate::Writes, libkv_client::Gate::On].map(attach);
    let modes = clients.each_ref().map(|client| client.protection().to_string());
    assert_eq!(modes, ["gated-writes", "gated"]);
    for (writer, reader) in [(0, 1), (1, 0)] {
        clients[writer].set("key", [writer as u8]).unwrap();
        assert_eq!(clients[reader].get("key").unwrap().unwrap().value, [writer as u8]);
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

#[test]
fn a_filter_that_forbids_keys_leaves_the_client_ungated_and_alive() {
    needs_keys!();
    let daemon = Daemon::start("-m8");
    let filters = ["kill", "kill-thread", "trap", "refuse"].map(|action| format!("pkeys {action}"));
    let others = ["pkey_mprotect kill", "pkeys kill; host forbid clone refuse"];
    for filter in filters.iter().map(String::as_str).chain(others) {
        let mut worker = daemon.new_worker();
        worker.order(&format!("host forbid {filter}; attach; set key value"));
        assert_mentions(worker.ask("why-ungated"), &["seccomp", "@pkey"]);
        assert_mentions(daemon.kvctl("clients").success(), &["Ungated because a seccomp filter"]);
    }
}

#[test]
fn a_filter_that_allows_them_leaves_it_gated() {
    needs_keys!();
    let daemon = Daemon::start("-m8");
    let mut worker = daemon.new_worker();
    worker.order("host forbid reboot kill; attach; set key value");
    assert_eq!(worker.ask("stray write between-calls"), "stopped");
}

#[test]
fn with_the_gate_off_no_key_is_asked_for() {
    let daemon = Daemon::start("-m8");
    let filter = "host forbid pkeys kill; host forbid clone kill; attach; set key value";
    assert_mentions(daemon.worker_with("KV_GATE", "off", filter).ask("why-ungated"), &["KV_GATE"]);
}

#[test]
fn nothing_that_the_host_could_wrap_runs_while_the_gate_is_open() {
    needs_keys!();
    let dir = scratch_dir();
    let hosts = match std::env::var_os("KV_TEST_EMULATED") {
        Some(_) => program("hosts"),
        None => {
            let dir = Path::new(env!("CARGO_TARGET_TMPDIR"));
            compile("tests/programs/hosts.c", &format!("-pthread {}", linked_to_libkv()), dir)
        }
    };
    let backup = format!("--backup {}", dir.path().display());
    // Without its bookkeeper the client cleans for itself, and with a backup it waits for the disk.
    for (flags, mode, is_alone) in
        [("", "guarded=0", true), ("", "guarded=1", false), (&backup, "guarded=0", false)]
    {
        let mut daemon = Daemon::start(&format!("-m8 {flags}"));
        let mut command = daemon.command_for(&hosts);
        command.args(["wrappers", mode]);
        let mut host = Worker::spawn(command);
        assert_eq!(host.hear(), "attached");
        is_alone.then(|| daemon.kill());
        assert_mentions(host.ask(""), &["ok g"]);
    }
}
