//! Computations in a heap that released programs share.

use kv_tests::{Daemon, Version, Worker, needs_released};
use libkv_client::{Client, Error, Expiry};

fn compute(client: &Client, key: &str, meanwhile: impl FnOnce()) {
    let value = client.get_or_compute(key, Expiry::Never, || {
        meanwhile();
        Ok::<_, Error>("computed".into())
    });
    assert_eq!(value.unwrap(), b"computed");
}

#[test]
fn released_clients_keep_outdated_results_out() {
    needs_released!();
    for version in Version::BOTH {
        let mut daemon = Daemon::new("-m8");
        daemon.version = version;
        daemon.revive();
        let client = daemon.attach();
        for attach in ["attach", "attach guarded"] {
            let mut old = Worker::spawn(daemon.command_for(Version::Released.program("kv-worker")));
            old.order(attach);
            for change in ["delete key", "set key newer; delete key", "flush"] {
                compute(&client, "key", || old.order(change));
                assert_eq!(old.ask("get key"), "miss", "{version:?}, {attach}, {change}");
            }
            let key = format!("undisturbed:{}", attach.len());
            // A released bookkeeper drops placeholders while it tidies up after a flush.
            let is_stored = (0..100).any(|_| {
                compute(&client, &key, || assert_eq!(old.ask(&format!("get {key}")), "miss"));
                old.ask(&format!("get {key}")) == "computed"
            });
            assert!(is_stored, "{version:?}, {attach}");
        }
        compute(&client, "checked", || daemon.assert_sound());
    }
}

#[test]
fn guarded_clients_store_their_results_through_a_released_bookkeeper() {
    needs_released!();
    let mut daemon = Daemon::new("-m8");
    daemon.version = Version::Released;
    daemon.revive();
    let client = daemon.options().guarded(true).attach().unwrap();
    compute(&client, "undisturbed", || ());
    compute(&client, "set", || client.set("set", "newer").unwrap());
    let values = ["undisturbed", "set"].map(|key| client.get(key).unwrap().unwrap().value);
    assert_eq!(values, [&b"computed"[..], b"newer"]);
}
