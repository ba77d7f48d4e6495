//! Released and new clients, direct and guarded, on one heap whose bookkeeper keeps changing.

use kv_tests::storm::{Plan, Storm};
use kv_tests::{Daemon, Version, Worker, assert_mentions, needs_released, wedge};
use nix::sys::signal::Signal;

fn mixed(mut daemon: Daemon, plan: Plan) -> Storm {
    daemon.version = Version::Released;
    daemon.revive();
    let mut plan = Plan { versions: &Version::BOTH, guarded_writers: 1, kills: 500, ..plan };
    if std::env::var_os("KV_TEST_EMULATED").is_some() {
        // Or nearly every kill would hit a process that is still starting.
        (plan.kills, plan.pause) = (100, 20 * plan.pause);
    }
    let storm = Storm::run(daemon, plan);
    if kv_gate::Gate::with_keys().is_ok() {
        let clients = storm.daemon.clients();
        assert!(clients.iter().all(|client| client["protection"] != "ungated"), "{clients:?}");
    }
    storm
}

fn assert_sound_to_both(daemon: &mut Daemon) {
    for version in Version::BOTH {
        daemon.version = version;
        daemon.assert_sound();
    }
}

#[test]
fn no_acknowledged_write_is_lost() {
    needs_released!();
    assert_sound_to_both(&mut mixed(Daemon::new("-m12 -M --cleaners 2"), Plan::STORE).daemon);
}

#[test]
fn no_old_value_comes_back_from_a_cache_that_evicts() {
    needs_released!();
    assert_sound_to_both(&mut mixed(Daemon::new("-m8"), Plan::CACHE).daemon);
}

#[test]
fn tiers_and_the_backup_keep_in_step() {
    needs_released!();
    let mut daemon = Daemon::tiered("-m8 -M --slow-tier-size 16 --placement threshold:300");
    daemon.flags += &format!(" --backup {}", daemon.path("backup").display());
    let Storm { clients, mut daemon, ledger, .. } = mixed(daemon, Plan::STORE);
    drop(clients);
    assert_sound_to_both(&mut daemon);
    daemon.revive();
    daemon.kvctl("sync").success();
    daemon.kill();
    std::fs::remove_file(daemon.heap()).unwrap();
    daemon.revive();
    ledger.verify_all(&daemon.attach());
}

#[test]
fn a_store_whose_reserve_the_release_has_used_up_recovers() {
    needs_released!();
    let mut daemon = Daemon::new("-m8 -M");
    daemon.version = Version::Released;
    daemon.revive();
    wedge::use_up_the_reserve(&mut daemon, Version::Released);
    daemon.version = Version::Current;
    daemon.revive();
    daemon.worker().order(wedge::WORK);
    assert_sound_to_both(&mut daemon);
}

#[test]
fn a_released_client_goes_on_once_a_newer_one_has_taken_the_lock_over() {
    needs_released!();
    let daemon = Daemon::start("-m8 -M");
    let mut released = Worker::spawn(daemon.command_for(Version::Released.program("kv-worker")));
    let (mut sleeper, mut other) =
        (daemon.worker(), daemon.worker_with("KV_LOCK_TIMEOUT_MS", "5", "attach"));
    released.order("attach; set n 0");
    sleeper.tell("at RecordWritten stop incr n");
    sleeper.process.await_stop();
    assert_eq!([other.ask("incr n"), released.ask("incr n")], ["1", "2"]);
    sleeper.process.signal(Signal::SIGCONT);
    assert_eq!(sleeper.hear(), "3");

    // A released client could bring back the slot that this one expects, so it is waited for.
    sleeper.tell("at SwapPermitted stop incr n");
    sleeper.process.await_stop();
    assert_mentions(other.ask("incr n"), &[&format!("pid {}", sleeper.process.pid())]);
    released.process.kill();
    assert_eq!(other.ask("incr n"), "4");
    sleeper.process.signal(Signal::SIGCONT);
    assert_eq!(sleeper.hear(), "5");
}
