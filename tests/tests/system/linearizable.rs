use std::time::Duration;

use kv_tests::history::{Call, Event, KEYS, is_linearizable};
use kv_tests::{Daemon, setting};
use nix::sys::signal::Signal;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

#[test]
fn histories_of_several_processes_are_linearizable_while_the_cleaner_works() {
    let daemon = Daemon::start("-m8 -M");
    let (cache, mut filler) = (daemon.attach(), daemon.worker());
    filler.order("load fill 1 4000 2000 10000");
    filler.tell(&format!("load fill 1 4000 2000 {}", u64::MAX));
    let mut workers = ["attach", "attach", "attach", "attach guarded"].map(|attach| {
        let mut worker = daemon.new_worker();
        worker.order(attach);
        worker
    });
    for round in 0..10 {
        let (seed, moved) = (setting("KV_TEST_SEED", 0) + 4 * round, daemon.stat("bytes_moved"));
        (0..KEYS).for_each(|key| _ = cache.delete(format!("history:{key}")).unwrap());
        for (worker, number) in workers.iter_mut().zip(0..) {
            worker.tell(&format!(
                "load history {} {}",
                seed + number,
                [10_000, 300][number as usize / 3]
            ));
        }
        let parse = |line: String| serde_json::from_str::<Vec<Event>>(&line).expect(&line);
        let events: Vec<_> = workers.iter_mut().flat_map(|worker| parse(worker.hear())).collect();
        assert!(daemon.stat("bytes_moved") > moved, "the cleaner was idle");
        assert!(is_linearizable(&events), "KV_TEST_SEED={seed}");
    }
}

#[test]
fn so_they_are_while_the_processes_are_stopped_at_random() {
    let mut tiered = Daemon::tiered("-m8 -M --slow-tier-size 8 --write-backs");
    let mut durable = crate::durable::durable("-m8 -M");
    [&mut tiered, &mut durable].into_iter().for_each(Daemon::revive);
    let mut rng = SmallRng::seed_from_u64(setting("KV_TEST_SEED", 0));
    for daemon in [Daemon::start("-m8 -M"), tiered, durable] {
        let mut workers = [(); 4].map(|()| daemon.worker_with("KV_LOCK_TIMEOUT_MS", "0", "attach"));
        workers[0].order("load fill 1 4000 2000 10000");
        let mut events = Vec::new();
        while daemon.stat("lock_takeovers") < 100 {
            workers.iter_mut().for_each(|worker| {
                worker.tell(&format!("load history {} 3000", rng.random::<u32>()))
            });
            for _ in 0..100 {
                let process = &workers[rng.random_range(0..workers.len())].process;
                process.signal(Signal::SIGSTOP);
                std::thread::sleep(Duration::from_micros(rng.random_range(0..1000)));
                process.signal(Signal::SIGCONT);
            }
            let parse = |line: String| serde_json::from_str::<Vec<Event>>(&line).expect(&line);
            events.extend(workers.iter_mut().flat_map(|worker| parse(worker.hear())));
        }
        assert!(is_linearizable(&events));
        daemon.assert_sound();
    }
}

#[test]
fn the_checker_notices_a_deleted_item_that_comes_back() {
    let daemon = Daemon::start("-m8");
    let mut events: Vec<Event> =
        serde_json::from_str(&daemon.worker().ask("load history 1 999")).unwrap();
    assert!(is_linearizable(&events));
    let last = events.last().unwrap().clone();
    let deletion = |at| Event { call: Call::Delete(true), began: at, ended: at, ..last };
    events.extend([deletion(last.ended + 1), deletion(last.ended + 2)]);
    assert!(!is_linearizable(&events));
}
