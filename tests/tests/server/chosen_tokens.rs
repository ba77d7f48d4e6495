//! The flag `E` beside direct clients, other threads, restarts and pools that may lose nothing.

use kv_tests::wire::Wire;
use kv_tests::{Daemon, assert_mentions, scratch_dir};

#[test]
fn direct_clients_go_on_seeing_tokens_that_never_repeat() {
    let daemon = Daemon::serving("-m8");
    let (client, mut wire) = (daemon.attach(), daemon.wire());
    let large = "v".repeat(100_000);
    let tokens = ["first", &large, "third"].map(|value| {
        assert_eq!(wire.ask(&format!("ms key {} E77 c\r\n{value}", value.len())), "HD c77");
        assert_eq!(wire.ask("mg key c"), "HD c77");
        daemon.assert_sound();
        client.get("key").unwrap().unwrap().meta.cas
    });
    assert!(tokens.is_sorted_by(|earlier, later| earlier < later), "{tokens:?}");
    assert!(!client.cas("key", "late", tokens[0]).unwrap().is_stored());
    assert_eq!(wire.ask(&format!("ms key 1 C{} E78\r\nv", tokens[2])), "HD");

    client.set("key", "direct").unwrap();
    let token = client.get("key").unwrap().unwrap().meta.cas;
    assert_eq!(wire.ask("mg key c"), format!("HD c{token}"));
    assert_eq!(wire.ask("ms key 1 C78\r\nv"), "EX");
}

#[test]
fn a_restart_loses_the_items_with_chosen_tokens_and_a_resize_does_not() {
    let mut daemon = Daemon::serving("-m8");
    let mut wire = daemon.wire();
    for key in 0..1000 {
        wire.send(format!("ms chosen{key} 1 q E{key}\r\nv\r\nms plain{key} 1 q\r\nv\r\n"));
    }
    // This heap has more buckets.
    assert_eq!(wire.ask("cache_memlimit 32"), "OK");
    for key in 0..1000 {
        assert_eq!(wire.ask(&format!("mg chosen{key} c")), format!("HD c{key}"));
    }
    daemon.kill();
    daemon.revive();
    let mut wire = daemon.wire();
    assert_eq!(wire.ask("ms chosen7 1 C99 I\r\nw"), "EX");
    assert_eq!(wire.list("get chosen7"), ["VALUE chosen7 0 1", "v"]);
    for key in 0..1000 {
        assert_eq!(wire.ask(&format!("mg chosen{key} c")), "EN");
        assert!(wire.ask(&format!("mg plain{key} c")).starts_with("HD c"));
    }
    assert_eq!(daemon.stat("curr_items"), 1000);
}

/// Raises the key's version this many times. Its value is always that version too.
fn raise_version(mut wire: Wire, times: u64) {
    for _ in 0..times {
        loop {
            let (header, value) = (wire.ask("mg key c v"), wire.line());
            assert_eq!(header, format!("VA {} c{value}", value.len()));
            let next = (value.parse::<u64>().unwrap() + 1).to_string();
            if wire.ask(&format!("ms key {} C{value} E{next}\r\n{next}", next.len())) == "HD" {
                break;
            }
        }
    }
}

#[test]
fn racing_clients_see_each_value_with_its_own_token() {
    let daemon = Daemon::serving("-m8 -t4");
    assert_eq!(daemon.wire().ask("ms key 1 E1\r\n1"), "HD");
    std::thread::scope(|scope| {
        for wire in [(); 4].map(|()| daemon.wire()) {
            scope.spawn(|| raise_version(wire, 1000));
        }
    });
    assert_eq!(daemon.wire().ask("mg key c"), "HD c4001");
}

#[test]
fn a_pool_that_must_keep_its_items_refuses() {
    let backup = scratch_dir();
    for flag in ["-M".into(), format!("--backup {}/log", backup.path().display())] {
        let daemon = Daemon::serving(&format!("-m8 {flag}"));
        let mut wire = daemon.wire();
        assert_eq!(wire.ask("ms key 1\r\n1"), "HD");
        for request in ["ms key 1 E5\r\n2", "ma key E5", "md key x E5", "mg other N0 E5"] {
            assert_mentions(wire.ask(request), &["CLIENT_ERROR", "flag E", "backup or -M"]);
        }
        assert_eq!(wire.list("get key other"), ["VALUE key 0 1", "1"]);
    }
}

#[test]
fn a_cache_that_has_become_a_store_keeps_what_has_lost_its_token() {
    let mut daemon = Daemon::serving("-m8");
    assert_eq!(daemon.wire().ask("ms key 1 E5\r\nv"), "HD");
    daemon.kill();
    daemon.revive();
    daemon.kvctl("config set disable-evictions true").success();
    let token = daemon.attach().get("key").unwrap().unwrap().meta.cas;
    assert_eq!(daemon.wire().ask("mg key c"), format!("HD c{token}"));
}
