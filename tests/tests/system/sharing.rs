//! Several processes on one heap.

use kv_tests::{Daemon, Worker};

/// Gives each of four workers its command at once, and waits for all.
fn together(daemon: &Daemon, command: impl Fn(usize) -> String) {
    let mut workers: Vec<Worker> = (0..4).map(|_| daemon.worker()).collect();
    workers.iter_mut().enumerate().for_each(|(number, worker)| worker.tell(&command(number)));
    workers.iter_mut().for_each(|worker| assert_eq!(worker.hear(), "ok"));
    daemon.assert_sound();
}

#[test]
fn counters_are_exact_and_no_cas_update_is_lost() {
    let daemon = Daemon::start("-m8 -M");
    daemon.worker().order("set n 0");
    together(&daemon, |number| format!("load {} n 200000", ["incr", "cas"][number % 2]));
    assert_eq!(daemon.worker().ask("get n"), "800000");
    assert_eq!((daemon.stat("incr_hits"), daemon.stat("cas_hits")), (400_000, 400_000));
    assert!(daemon.stat("cas_badval") > 0, "the processes never met");
    assert!(daemon.stat("segments_cleaned") > 0);
}

#[test]
fn a_full_cache_accepts_every_write() {
    for (largest, times) in [(100, 300_000), (5000, 30_000), (1 << 20, 200)] {
        let daemon = Daemon::start("-m16");
        together(&daemon, |seed| format!("load fill {seed} 1000000 {largest} {times}"));
        assert!(daemon.stat("evictions") > 0);
    }
}

#[test]
fn nothing_is_evicted_while_compacting_will_do() {
    let daemon = Daemon::start("-m16");
    together(&daemon, |seed| format!("load fill {seed} 4000 1000 100000"));
    assert_eq!((daemon.stat("curr_items"), daemon.stat("evictions")), (16_000, 0));
}

#[test]
fn get_and_set_make_no_system_call() {
    let mut daemon = Daemon::start("-m64");
    let mut worker = daemon.worker();
    // It would fall asleep between our writes on a busy machine, and need waking.
    daemon.process().stop();
    worker.order("load without-system-calls 200000");
}
