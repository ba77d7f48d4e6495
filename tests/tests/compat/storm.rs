//! Released and new clients, direct and guarded, on one heap whose bookkeeper keeps changing.

use kv_tests::storm::{Plan, Storm};
use kv_tests::{Daemon, Version, needs_released};

fn mixed(mut daemon: Daemon, plan: Plan) -> Storm {
    daemon.version = Version::Released;
    daemon.revive();
    let mut plan = Plan { versions: &Version::BOTH, guarded_writers: 1, kills: 1000, ..plan };
    if std::env::var_os("KV_TEST_EMULATED").is_some() {
        // Or nearly every kill would hit a process that is still starting.
        (plan.kills, plan.pause) = (200, 50 * plan.pause);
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
