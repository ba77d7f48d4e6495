//! Heaps that clients have made or kept, beside the released programs.

use kv_tests::{Daemon, Version, Worker, needs_released};
use libkv_client::Error;

#[test]
fn the_released_bookkeeper_and_clients_take_turns_with_a_heap() {
    needs_released!();
    let mut daemon = Daemon::new("");
    daemon.version = Version::Released;
    let cache = daemon.options().create(8 << 20).attach().unwrap();
    for turn in 0..3 {
        // It ends with a victim half cleaned, as a rule.
        (0..60_000).for_each(|number| cache.set(format!("{turn}:{number}"), [7; 150]).unwrap());
        cache.set("key", "ours").unwrap();
        daemon.revive();
        let mut old = Worker::spawn(daemon.command_for(Version::Released.program("kv-worker")));
        old.order("attach");
        assert_eq!(old.ask("get key"), "ours");
        old.order("load fill 1 1000000 300 60000; set key theirs");
        daemon.assert_sound();
        daemon.terminate();
        assert!(matches!(daemon.options().attach(), Err(Error::NoBookkeeper { .. })));
        let again = daemon.options().create(8 << 20).attach().unwrap();
        assert_eq!(again.get("key").unwrap().unwrap().value, b"theirs");
    }
}
