//! `kvctl hot`, beside real clients. Its own tests hold the estimates to a simulated load.

use std::process::Stdio;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use kv_tests::{Daemon, Process, assert_mentions, program, wait_until};
use libkv_client::Client;
use nix::sys::signal::Signal;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

fn hot(daemon: &Daemon, flags: &str) -> Value {
    serde_json::from_str(&daemon.kvctl(&format!("hot --json {flags}")).success()).unwrap()
}

/// Looks while each key is read a quarter as often as the one before.
fn look_during_reads(daemon: &Daemon, client: &Client, keys: &[&[u8]], flags: &str) -> Value {
    keys.iter()
        .for_each(|key| client.set(key, "").and_then(|()| client.get(key)).map(drop).unwrap());
    let (is_done, mut rng) = (AtomicBool::new(false), SmallRng::seed_from_u64(1));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                let rank = rng.random::<u32>().leading_zeros() as usize / 2;
                keys.get(rank).into_iter().for_each(|key| _ = client.get(key).unwrap());
                std::thread::sleep(Duration::from_micros(200));
            }
        });
        let output = daemon.kvctl(&format!("hot --json {flags}"));
        is_done.store(true, Relaxed);
        serde_json::from_str(&output.success()).unwrap()
    })
}

fn ranked(report: &Value) -> Vec<&str> {
    report["keys"].as_array().unwrap().iter().map(|it| it["key"].as_str().unwrap()).collect()
}

#[test]
fn the_keys_that_are_read_now_are_ranked_and_escaped() {
    let daemon = Daemon::start("-m8");
    let client = daemon.attach();
    client.set("hot before", "").unwrap();
    (0..1000).for_each(|_| _ = client.get("hot before").unwrap());
    let report = look_during_reads(&daemon, &client, &[b"\x1b[2J\xff\"", b"second", b"third"], "");
    assert_eq!(ranked(&report), ["\\x1b[2J\\xff\"", "second", "third"], "{report:#}");
    assert_eq!(report["notes"], json!([]));
}

#[test]
fn a_guarded_clients_reads_are_seen() {
    let daemon = Daemon::start("-m8");
    let client = daemon.options().guarded(true).attach().unwrap();
    let report = look_during_reads(&daemon, &client, &[b"guarded"], "");
    assert_eq!(ranked(&report), ["guarded"]);
    assert_mentions(&report["notes"], &["Guarded clients"]);
}

#[test]
fn items_and_bytes_are_counted_by_prefix() {
    let daemon = Daemon::start("-m8");
    let client = daemon.attach();
    for (key, len) in [("a:1:x", 200_000), ("a:2:x", 10), ("\n:b", 100), ("plain", 1)] {
        client.set(key, vec![0; len]).unwrap();
    }
    let row = |prefix, items, bytes| json!({ "prefix": prefix, "items": items, "bytes": bytes });
    let report = hot(&daemon, "--seconds 0.1");
    assert_eq!(
        report["prefixes"],
        json!([row("a:", 2, 200_020), row("\\n:", 1, 103), row("", 1, 6)])
    );
    assert_eq!(json!([report["items"], report["bytes"], report["keys"]]), json!([4, 200_129, []]));
    let report = hot(&daemon, "--seconds 0.1 --depth 2 -n1");
    assert_eq!(report["prefixes"], json!([row("a:1:", 1, 200_005)]));
    let text = daemon.kvctl("hot --seconds 0.1 -n2").success();
    assert_mentions(text, &["reads/s", "195.3 KiB", "\\n:", "(all others)"]);
    assert_eq!(daemon.stat("get_hits"), 0);
    for flags in ["--seconds nan", "--seconds 0", "-n0", "--depth 0"] {
        assert_mentions(daemon.kvctl(&format!("hot {flags}")).failure(2), &["invalid value"]);
    }
}

#[test]
fn an_interrupted_look_leaves_no_trace_and_a_killed_one_gets_nothing_evicted() {
    let daemon = Daemon::serving("-m8");
    let (client, mut wire) = (daemon.attach(), daemon.wire());
    let fill = |numbers: std::ops::Range<u32>| {
        numbers.for_each(|number| client.set(number.to_string(), [0; 1000]).unwrap())
    };
    client.set("read", "").and_then(|()| client.set("unread", "")).unwrap();
    fill(0..2000);
    (0..3).for_each(|_| _ = client.get("read").unwrap());
    // The flag `u` keeps the request from counting as a read.
    let mut is_fetched = || wire.ask("mg read h u") == "HD h1";
    for (signal, is_fetched_afterwards) in [(Signal::SIGINT, true), (Signal::SIGKILL, false)] {
        let mut kvctl = daemon.command_for(program("kvctl"));
        let mut look = Process::spawn(kvctl.args(["hot", "--seconds=600"]).stderr(Stdio::null()));
        wait_until("the item is watched", || !is_fetched());
        look.signal(signal);
        assert!(!look.wait().success());
        assert_eq!(is_fetched(), is_fetched_afterwards);
    }
    fill(2000..20_000);
    assert_eq!(["read", "unread"].map(|key| client.get(key).unwrap().is_some()), [true, false]);
    daemon.assert_sound();
}
