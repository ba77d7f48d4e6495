//! Brings a store into the state in which no segment is free, as kills can.

use crate::{Daemon, Version, Worker, wait_until};

/// Overwrites enough keys to fill three quarters of 8 MiB.
pub const WORK: &str = "load fill 1 5800 2000 20000";

/// The same as below, and then kills the cleaners.
pub fn use_up_the_reserve(daemon: &mut Daemon, version: Version) {
    for mut cleaner in stop_cleaners_until_none_is_free(daemon, version) {
        cleaner.process.kill();
    }
}

/// Kills the bookkeeper, and stops writers of this version while they clean. Each finds the others'
/// lanes held, and so takes one more segment.
pub fn stop_cleaners_until_none_is_free(daemon: &mut Daemon, version: Version) -> Vec<Worker> {
    let spawn = |_| {
        let mut worker = Worker::spawn(daemon.command_for(version.program("kv-worker")));
        worker.order("attach");
        worker
    };
    let (mut workers, cache): (Vec<_>, _) = ((0..12).map(spawn).collect(), daemon.attach());
    workers[0].order(WORK);
    daemon.kill();
    let free_segments = || cache.stats().unwrap().get("free_segments").unwrap();
    for (number, worker) in workers.iter_mut().enumerate() {
        if free_segments() > 0 {
            // A released writer fails if it meets a stopped one, so each takes the keys in its own order.
            let keys = 5800 - 97 * number;
            worker.tell(&format!("at SurvivorCopied stop load fill 1 {keys} 2000 20000"));
            wait_until("it stops or fails", || worker.process.is_stopped() || worker.has_replied());
        }
    }
    assert_eq!(free_segments(), 0);
    workers
}
