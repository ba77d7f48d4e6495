//! A client is stopped inside a call.

use std::time::Duration;

use kv_store::crash::Point;
use kv_tests::ledger::Ledger;
use kv_tests::{Daemon, assert_mentions};
use libkv_client::Error;
use nix::sys::signal::Signal;

#[test]
fn only_writes_to_its_bucket_wait_and_their_error_names_it() {
    let daemon = Daemon::start("-m8 -M");
    let mut sleeper = daemon.worker();
    sleeper.order("set key old");
    sleeper.tell("at RecordWritten stop set key new");
    sleeper.process.await_stop();

    let cache = daemon.options().lock_timeout(Duration::from_millis(1)).attach().unwrap();
    assert_eq!(cache.get("key").unwrap().unwrap().value, b"old");
    let pid = sleeper.process.pid();
    assert_mentions(
        cache.delete("key").unwrap_err(),
        &[&format!("kv-worker, pid {pid}"), "stopped"],
    );
    let listed = daemon.clients().into_iter().find(|client| client["pid"] == pid).unwrap();
    assert_mentions(&listed["holding"], &["bucket", "lane"]);

    // Many times the heap's size, so that the cleaner must work around the sleeper.
    let is_held = |number: u32| loop {
        match cache.set((number % 2000).to_le_bytes(), [0; 1000]) {
            Err(Error::LockTimeout(holder)) if holder.pid != Some(pid) => {}
            Err(Error::LockTimeout(_)) => return true,
            result => return result.map(|()| false).unwrap(),
        }
    };
    let held = (0..60_000).filter(|&number| is_held(number)).count();
    assert!(held < 600, "{held} writes failed, and it holds one bucket in 512");

    sleeper.process.signal(Signal::SIGCONT);
    assert_eq!(sleeper.hear(), "ok");
    assert_eq!(cache.get("key").unwrap().unwrap().value, b"new");
    daemon.assert_sound();
}

#[test]
fn a_reader_whose_segment_was_reused_meanwhile_reads_again() {
    let daemon = Daemon::start("-m8 -M");
    let mut sleeper = daemon.worker();
    sleeper.order("set key value");
    sleeper.tell("at ReadFound stop get key");
    sleeper.process.await_stop();
    daemon.worker().order("load fill 1 4000 2000 100000");
    sleeper.process.signal(Signal::SIGCONT);
    assert_eq!(sleeper.hear(), "value");
}

#[test]
fn wherever_it_stops_others_go_on_and_nothing_is_damaged() {
    let mut daemon = Daemon::start("-m8 -M");
    let path = daemon.path("ledger");
    let ledger = Ledger::create(&path, false);
    let work =
        |writer, seed, steps| format!("load ledger {} {writer} {seed} {steps}", path.display());
    let (mut sleeper, cache) = (daemon.worker(), daemon.attach());
    let mut other = daemon.worker_with("KV_LOCK_TIMEOUT_MS", "0", "attach");
    // Without a bookkeeper, the sleeper also does the cleaner's steps.
    daemon.kill();
    let reached =
        |point: &&Point| !matches!(point, Point::FlushPrepared | Point::HeadEvicted | Point::Noted);
    for (seed, point) in Point::ALL.iter().filter(reached).enumerate() {
        sleeper.tell(&format!("at {point:?} stop {}", work(0, seed, 1_000_000)));
        sleeper.process.await_stop();
        let before = ledger.steps()[1];
        other.order(&work(1, seed, 10_000));
        assert!(ledger.steps()[1] - before > 9500, "{point:?} held up too many writes");
        sleeper.process.signal(Signal::SIGCONT);
        assert_eq!(sleeper.hear(), "ok");
        ledger.verify_all(&cache);
        daemon.assert_sound();
    }
}
