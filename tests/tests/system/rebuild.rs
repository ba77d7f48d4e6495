//! `get_or_compute`.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use kv_tests::{Daemon, Worker};
use libkv_client::{Client, Error, Expiry};

fn computing(daemon: &Daemon, attach: &str, key: &str) -> Worker {
    let mut worker = daemon.new_worker();
    worker.order(attach);
    assert_eq!(worker.ask(&format!("compute {key}")), "computing");
    worker
}

fn compute(client: &Client, key: &str, value: &str) -> Vec<u8> {
    client.get_or_compute(key, Expiry::Never, || Ok::<_, Error>(value.into())).unwrap()
}

#[test]
fn others_wait_and_take_over_after_a_failure_or_a_death() {
    let daemon = Daemon::start("-m8");
    for attach in ["attach", "attach guarded"] {
        for (end, expected) in [("theirs", "theirs"), ("fail", "ours"), ("die", "ours")] {
            let key = format!("{}:{end}", attach.len());
            let mut first = computing(&daemon, attach, &key);
            let client =
                daemon.options().rebuild_timeout(Duration::from_secs(600)).attach().unwrap();
            let waiter = std::thread::spawn(move || {
                (compute(&client, &key, "ours"), std::time::Instant::now())
            });
            std::thread::sleep(Duration::from_millis(100));
            assert!(!waiter.is_finished());
            let ended_at = std::time::Instant::now();
            if end == "die" {
                _ = first.process.kill()
            } else {
                _ = first.ask(end)
            }
            let (value, returned_at) = waiter.join().unwrap();
            assert_eq!(value, expected.as_bytes());
            assert!(returned_at - ended_at < Duration::from_secs(8), "the turn merely ran out");
        }
    }
}

#[test]
fn a_stampede_rebuilds_each_value_once() {
    let (daemon, rebuilds) = (Daemon::start("-m8"), AtomicU32::new(0));
    let shared = daemon.attach();
    std::thread::scope(|scope| {
        for client in [
            shared.clone(),
            shared.clone(),
            daemon.attach(),
            daemon.options().guarded(true).attach().unwrap(),
        ] {
            let rebuilds = &rebuilds;
            scope.spawn(move || {
                for key in (0..300).map(|number: u32| number.to_string()) {
                    let value = client.get_or_compute(&key, Expiry::Never, || {
                        rebuilds.fetch_add(1, SeqCst);
                        std::thread::sleep(Duration::from_micros(200));
                        Ok::<_, Error>(key.clone().into())
                    });
                    assert_eq!(value.unwrap(), key.as_bytes());
                }
            });
        }
    });
    assert_eq!((rebuilds.into_inner(), daemon.stat("rebuilds")), (300, 300));
    assert!(daemon.stat("rebuild_ns") >= 300 * 200_000);
}

#[test]
fn a_slow_rebuild_holds_nobody_for_ever_and_replaces_nothing() {
    let daemon = Daemon::start("-m8");
    let mut slow = computing(&daemon, "attach", "key");
    let client = daemon.options().rebuild_timeout(Duration::from_millis(20)).attach().unwrap();
    assert_eq!(compute(&client, "key", "newer"), b"newer");
    assert_eq!([slow.ask("older"), slow.ask("get key")], ["older", "newer"]);
}

#[test]
fn rebuilds_may_nest_panic_and_be_too_large() {
    fn nest(client: &Client, depth: u32) -> Result<Vec<u8>, Error> {
        client.get_or_compute(depth.to_string(), Expiry::Never, || {
            if depth == 0 { Ok(vec![7]) } else { nest(client, depth - 1) }
        })
    }
    let daemon = Daemon::start("-m8 -I1k");
    let client = daemon.options().rebuild_timeout(Duration::from_secs(3600)).attach().unwrap();
    assert_eq!(nest(&client, 400).unwrap(), [7]);
    let panics = || {
        client.get_or_compute::<Error>("key", Expiry::Never, || {
            std::panic::resume_unwind(Box::new(()))
        })
    };
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(panics)).is_err());
    assert_eq!(computing(&daemon, "attach", "key").ask(&"x".repeat(2000)).len(), 2000);
    assert!(!client.contains("key").unwrap());
}
