//! A real process is stopped inside a call, and the others go on.

use std::time::Duration;

use kv_store::crash::Point;
use kv_tests::history::{Event, KEYS, is_linearizable};
use kv_tests::{Daemon, Worker, assert_mentions, wait_until};
use libkv_client::Error;
use nix::sys::signal::Signal;

use crate::crash_points::is_reached_by_any_load;

fn stop(worker: &mut Worker, point: Point, command: &str) {
    worker.tell(&format!("at {point:?} stop {command}"));
    worker.process.await_stop();
}

#[track_caller]
fn resume(worker: &mut Worker) -> String {
    worker.process.signal(Signal::SIGCONT);
    worker.hear()
}

#[test]
fn its_very_key_can_be_written_and_its_own_write_comes_later() {
    let daemon = Daemon::start("-m8 -M");
    let mut sleeper = daemon.worker();
    let cache = daemon.options().lock_timeout(Duration::ZERO).attach().unwrap();
    cache.set("n", "0").unwrap();
    stop(&mut sleeper, Point::SwapPermitted, "incr n");
    let pid = sleeper.process.pid();
    let listed = daemon.clients().into_iter().find(|client| client["pid"] == pid).unwrap();
    assert_mentions(&listed["holding"], &["bucket", "lane"]);
    assert_eq!(cache.incr("n", 10).unwrap(), Some(10));
    assert_eq!(daemon.stat("lock_takeovers"), 1);
    assert_eq!(resume(&mut sleeper), "11");
    daemon.assert_sound();
}

#[test]
fn a_client_of_the_first_release_is_waited_for_and_named() {
    let daemon = Daemon::start("-m8 -M");
    let mut sleeper = daemon.worker();
    sleeper.order("set key old");
    stop(&mut sleeper, Point::RecordWritten, "set-as-legacy key");

    let cache = daemon.options().lock_timeout(Duration::from_millis(1)).attach().unwrap();
    assert_eq!(cache.get("key").unwrap().unwrap().value, b"old");
    let pid = sleeper.process.pid();
    assert_mentions(
        cache.delete("key").unwrap_err(),
        &[&format!("kv-worker, pid {pid}"), "stopped"],
    );

    // Many times the heap's size, so that the cleaner must work around the sleeper.
    let is_held = |number: u32| match cache.set((number % 2000).to_le_bytes(), [0; 1000]) {
        Err(Error::LockTimeout(holder)) if holder.pid == Some(pid) => true,
        result => result.map(|()| false).unwrap(),
    };
    let held = (0..60_000).filter(|&number| is_held(number)).count();
    assert!(held < 600, "{held} writes failed, and it holds one bucket in 512");

    assert_eq!(resume(&mut sleeper), "ok");
    assert_eq!(cache.get("key").unwrap().unwrap().value, b"legacy");
    daemon.assert_sound();
}

#[test]
fn a_reader_whose_segment_was_reused_meanwhile_reads_again() {
    let daemon = Daemon::start("-m8 -M");
    let mut sleeper = daemon.worker();
    sleeper.order("set key value");
    stop(&mut sleeper, Point::ReadFound, "get key");
    daemon.worker().order("load fill 1 4000 2000 100000");
    assert_eq!(resume(&mut sleeper), "value");
}

/// The other process uses the same keys, never waits for a lock, and wraps the log.
fn stop_at_every_step(daemon: &mut Daemon, points: impl Iterator<Item = Point>, cleans: bool) {
    let (mut sleeper, cache) = (daemon.worker(), daemon.attach());
    let mut other = daemon.worker_with("KV_LOCK_TIMEOUT_MS", "0", "attach");
    other.order("load fill 1 4000 2000 10000");
    if cleans {
        // Without a bookkeeper, the sleeper also does the cleaner's steps.
        daemon.kill();
    }
    let parse = |line: String| serde_json::from_str::<Vec<Event>>(&line).expect(&line);
    for (seed, point) in points.flat_map(|point| [point; 2]).enumerate() {
        println!("{point:?}");
        (0..KEYS).for_each(|key| _ = cache.delete(format!("history:{key}")).unwrap());
        // So that there are tables to move.
        other.order("load come-and-go 8000");
        stop(&mut sleeper, point, &format!("load history {seed} 200000"));
        let mut events = parse(other.ask(&format!("load history {} 400", seed + 1000)));
        other.order("load fill 1 4000 2000 10000");
        events.extend(parse(other.ask(&format!("load history {} 400", seed + 2000))));
        events.extend(parse(resume(&mut sleeper)));
        events.extend(parse(other.ask(&format!("load history {} 100", seed + 3000))));
        assert!(is_linearizable(&events));
        daemon.assert_sound();
    }
}

/// The steps of a write that finds room.
fn steps_of_writes() -> impl Iterator<Item = Point> {
    use Point::*;
    let steps =
        [BucketLocked, CasIssued, VacancyChosen, LaneLocked, RecordHalfWritten, FillAdvanced];
    steps.into_iter().chain([
        IntentAnnounced,
        CounterRaised,
        SwapPermitted,
        SlotSwapped,
        ChunkInserted,
        Removed,
    ])
}

#[test]
fn wherever_it_stops_calls_on_its_keys_stay_linearizable() {
    let points = Point::ALL.iter().copied().filter(is_reached_by_any_load);
    stop_at_every_step(&mut Daemon::start("-m8 -M"), points, true);
}

#[test]
fn so_they_do_with_tiers_and_write_backs() {
    let mut daemon = Daemon::tiered("-m8 -M --slow-tier-size 8 --write-backs");
    daemon.revive();
    stop_at_every_step(&mut daemon, steps_of_writes(), false);
}

#[test]
fn so_they_do_with_a_backup_which_misses_nothing() {
    let mut daemon = crate::durable::durable("-m8 -M");
    daemon.revive();
    stop_at_every_step(&mut daemon, steps_of_writes().chain([Point::Noted]), false);
    let values = |daemon: &Daemon| {
        let keys: Vec<_> = (0..KEYS).map(|key| format!("history:{key}")).collect();
        daemon.attach().get_many(&keys).unwrap()
    };
    let before = values(&daemon);
    daemon.kvctl("sync").success();
    daemon.kill();
    std::fs::remove_file(daemon.heap()).unwrap();
    daemon.revive();
    assert!(values(&daemon) == before);
}

#[test]
fn a_write_that_commits_after_many_rounds_still_reaches_the_backup() {
    let mut daemon = crate::durable::durable("-m8 -I4m");
    daemon.revive();
    let mut sleeper = daemon.worker();
    sleeper.order("set key old");
    stop(&mut sleeper, Point::SwapPermitted, "set key new");
    (0..3).for_each(|_| _ = daemon.kvctl("sync").success());
    // So large that it may use only the journal's first ring, which the sleeper may well have.
    daemon.worker().order("set-large large 3000000");
    assert_eq!(resume(&mut sleeper), "ok");
    daemon.kvctl("sync").success();
    daemon.kill();
    std::fs::remove_file(daemon.heap()).unwrap();
    daemon.revive();
    assert_eq!(daemon.attach().get("key").unwrap().unwrap().value, b"new");
}

#[test]
fn the_bookkeeper_stops_at_every_step_of_cleaning() {
    let mut daemon = Daemon::start("-m8 -M");
    let mut other = daemon.worker_with("KV_LOCK_TIMEOUT_MS", "0", "attach");
    let work = "load fill 1 4000 2000 10000; load come-and-go 8000";
    for point in crate::crash_points::CLEANER {
        println!("{point:?}");
        daemon.kill();
        let mut command = daemon.command();
        command.env("KV_STOP_AT", format!("{point:?}:3"));
        daemon.launch(command);
        wait_until("the bookkeeper gets there", || {
            other.order(work);
            daemon.process().is_stopped()
        });
        (0..3).for_each(|_| other.order(work));
        daemon.process().signal(Signal::SIGCONT);
        daemon.await_ready();
        other.order(work);
        daemon.assert_sound();
    }
}

#[test]
fn a_resize_does_not_wait_for_it_and_its_write_goes_to_the_new_heap() {
    let daemon = Daemon::start("-m8 -M");
    let mut sleeper = daemon.worker();
    sleeper.order("set n 1");
    stop(&mut sleeper, Point::SwapPermitted, "incr n");
    daemon.kvctl("config set memory-limit 16").success();
    assert_eq!(daemon.attach().incr("n", 10).unwrap(), Some(11));
    assert_eq!(resume(&mut sleeper), "12");
}

#[test]
fn sixty_sleepers_leave_the_smallest_heap_usable() {
    let daemon = Daemon::start("-m8 -M");
    let mut other = daemon.worker_with("KV_LOCK_TIMEOUT_MS", "0", "attach");
    let points = [Point::RecordHalfWritten, Point::FillAdvanced, Point::SwapPermitted];
    let mut sleepers: Vec<_> = (0..60).map(|_| daemon.worker()).collect();
    other.order("set n 0");
    for (sleeper, point) in sleepers.iter_mut().zip(points.into_iter().cycle()) {
        other.order("load fill 1 200 2000 200");
        stop(sleeper, point, "incr n");
    }
    other.order("load fill 1 200 2000 50000");
    let mut numbers: Vec<u32> =
        sleepers.iter_mut().map(|sleeper| resume(sleeper).parse().unwrap()).collect();
    numbers.sort();
    assert!(numbers.into_iter().eq(1..=60));
    daemon.assert_sound();
}
