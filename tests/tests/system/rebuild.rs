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

#[test]
fn a_change_by_any_route_keeps_the_result_out() {
    let daemon = Daemon::serving("-m8");
    let (direct, guarded) = (daemon.attach(), daemon.options().guarded(true).attach().unwrap());
    let changes: [&dyn Fn(); 6] = [
        &|| assert!(!direct.delete("key").unwrap()),
        &|| assert!(!guarded.delete("key").unwrap()),
        &|| assert_eq!(daemon.wire().ask("delete key"), "NOT_FOUND"),
        &|| assert_eq!(daemon.wire().ask("md key I"), "NF"),
        &|| assert!(direct.add("key", "newer").unwrap() && direct.delete("key").unwrap()),
        &|| guarded.flush().unwrap(),
    ];
    for client in [&direct, &guarded] {
        for (number, change) in changes.iter().enumerate() {
            let value = client.get_or_compute("key", Expiry::Never, || {
                change();
                Ok::<_, Error>("outdated".into())
            });
            assert_eq!(value.unwrap(), b"outdated");
            assert_eq!(compute(client, "key", "fresh"), b"fresh", "{number}");
            assert!(client.delete("key").unwrap(), "{number}");
        }
    }
    daemon.assert_sound();
}

/// The heap has 320 leases, so the innermost computations have none.
#[test]
fn computations_without_a_lease_are_stored_and_kept_out_alike() {
    fn nest(client: &Client, depth: u32) -> Result<Vec<u8>, Error> {
        client.get_or_compute(depth.to_string(), Expiry::Never, || {
            if depth.is_multiple_of(2) {
                client.delete(depth.to_string())?;
            }
            if depth == 0 { Ok(vec![7]) } else { nest(client, depth - 1) }
        })
    }
    let daemon = Daemon::start("-m8");
    let client = daemon.attach();
    nest(&client, 400).unwrap();
    for depth in 0..=400 {
        assert_eq!(client.contains(depth.to_string()).unwrap(), depth % 2 == 1, "{depth}");
    }
}

#[test]
fn a_computation_that_has_lost_its_lease_is_stored_unless_its_key_was_deleted() {
    let daemon = Daemon::start("-m8");
    let client = daemon.options().rebuild_timeout(Duration::from_millis(5)).attach().unwrap();
    for (key, deletes) in [("kept", false), ("deleted", true)] {
        let mut slow = computing(&daemon, "attach", key);
        if deletes {
            client.delete(key).unwrap();
        }
        let failed = client.get_or_compute(key, Expiry::Never, || Err(Error::Contended));
        assert!(failed.is_err() && slow.ask("slow") == "slow");
        assert_eq!(client.contains(key).unwrap(), !deletes);
    }
}

#[test]
fn callers_do_not_queue_up_behind_computations_that_store_nothing() {
    const CALLERS: u32 = 8;
    let daemon = Daemon::start("-m8 -I1k");
    let options = || daemon.options().rebuild_timeout(Duration::from_secs(600));
    let clients = [options().attach().unwrap(), options().guarded(true).attach().unwrap()];
    for end in ["failure", "panic", "too large", "deleted"] {
        let (running, most_at_once) = (AtomicU32::new(0), AtomicU32::new(0));
        let call = |client: &Client| {
            client.get_or_compute(end, Expiry::Never, || {
                most_at_once.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
                std::thread::sleep(Duration::from_millis(150));
                running.fetch_sub(1, SeqCst);
                match end {
                    "failure" => Err(Error::Contended),
                    "panic" => std::panic::resume_unwind(Box::new(())),
                    "too large" => Ok(vec![0; 5000]),
                    _ => client.delete(end).map(|_| Vec::new()),
                }
            })
        };
        std::thread::scope(|scope| {
            let callers = clients.iter().cycle().take(CALLERS as usize);
            let threads: Vec<_> = callers.map(|client| scope.spawn(|| call(client))).collect();
            threads.into_iter().for_each(|thread| _ = thread.join());
        });
        let most_at_once = most_at_once.into_inner();
        assert!((2..CALLERS).contains(&most_at_once), "{end}: {most_at_once}");
        assert_eq!(daemon.stat("curr_items"), 0, "{end}");
    }
}
