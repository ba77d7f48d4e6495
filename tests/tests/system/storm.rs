//! Kills and stops at random moments. `KV_TEST_KILLS` and `KV_TEST_SEED` set the length and the seed.

use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use kv_tests::ledger::{Ledger, WRITERS};
use kv_tests::{Daemon, Process, Worker, program, setting, wait_until};
use nix::sys::signal::Signal;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// After this many kills everyone is resumed, and must make progress.
const ROUND_KILLS: u64 = 250;
/// The writers, a guarded reader, and one that adds keys of its own.
const CLIENTS: usize = WRITERS + 2;

pub struct Storm {
    clients: Vec<Worker>,
    daemon: Daemon,
    ledger: Ledger,
    other_key_sets: u64,
    rng: SmallRng,
}

impl Storm {
    fn new_client(&mut self, number: usize) -> Worker {
        let mut command = self.daemon.command_for(program("kv-worker"));
        command.env("KV_LOCK_TIMEOUT_MS", "5");
        let (mut worker, path) = (Worker::spawn(command), self.daemon.path("ledger"));
        let (path, seed) = (path.display(), self.rng.random::<u64>());
        worker.tell(&match number {
            ..WRITERS => {
                format!("await-bookkeeper\nload ledger {path} {number} {seed} {}", u64::MAX)
            }
            WRITERS => format!("await-bookkeeper guarded\nload watch {path}"),
            _ => {
                format!("await-bookkeeper\nload fill {} 5000 200 5000", seed % self.other_key_sets)
            }
        });
        worker
    }

    /// The last one is the bookkeeper.
    fn process(&mut self, number: usize) -> &mut Process {
        self.clients
            .get_mut(number)
            .map_or_else(|| self.daemon.process(), |client| &mut client.process)
    }

    /// Returns whether it was a kill.
    fn strike(&mut self) -> bool {
        std::thread::sleep(Duration::from_micros(self.rng.random_range(0..2500)));
        let (number, dice) = (self.rng.random_range(0..=CLIENTS), self.rng.random_range(0..10));
        match dice {
            0 => self.process(number).signal(Signal::SIGSTOP),
            1..4 => self.process(number).signal(Signal::SIGCONT),
            _ => {
                let status = self.process(number).kill();
                assert_eq!(
                    status.signal(),
                    Some(libc::SIGKILL),
                    "process {number} failed by itself"
                );
                if number == CLIENTS {
                    self.daemon.launch(self.daemon.command());
                } else {
                    self.clients[number] = self.new_client(number);
                }
                return true;
            }
        }
        false
    }

    fn calm(&mut self) {
        (0..=CLIENTS).for_each(|number| self.process(number).signal(Signal::SIGCONT));
        self.daemon.await_ready();
        let before = self.ledger.steps();
        wait_until("every writer gets on", || {
            assert!(!self.clients.iter_mut().any(|client| client.process.has_ended()));
            self.ledger.steps().iter().zip(before).all(|(now, before)| *now > before + 100)
        });
        self.ledger.verify_all(&self.daemon.attach());
        self.daemon.assert_sound();
    }
}

pub fn storm(daemon: Daemon, lossy: bool) -> Storm {
    let (seed, kills) = (setting("KV_TEST_SEED", 1), setting("KV_TEST_KILLS", 1500));
    println!("KV_TEST_SEED={seed}");
    let ledger = Ledger::create(&daemon.path("ledger"), lossy);
    let other_key_sets = if lossy { u64::MAX } else { 1 };
    let mut storm = Storm {
        daemon,
        ledger,
        other_key_sets,
        clients: Vec::new(),
        rng: SmallRng::seed_from_u64(seed),
    };
    storm.clients = (0..CLIENTS).map(|number| storm.new_client(number)).collect();
    for kill in 1..=kills {
        while !storm.strike() {}
        if kill % ROUND_KILLS == 0 || kill == kills {
            storm.calm();
        }
    }
    let [repairs, cleaned, evictions, damage] =
        ["repairs", "segments_cleaned", "evictions", "damage_found"]
            .map(|name| storm.daemon.stat(name));
    let writes: u64 = storm.ledger.steps().iter().sum();
    println!(
        "{kills} kills, {writes} writes, {repairs} repairs, {cleaned} segments cleaned, {evictions} evictions"
    );
    assert!(repairs > 0 && cleaned > 0, "no kill hit a call, or nothing was cleaned");
    assert_eq!((damage, evictions > 0), (0, lossy));
    storm
}

#[test]
fn no_acknowledged_write_is_lost() {
    storm(Daemon::start("-m12 -M --cleaners 3"), false);
}

#[test]
fn no_old_value_comes_back_from_a_cache_that_evicts() {
    storm(Daemon::start("-m8"), true);
}

#[test]
fn no_write_is_lost_between_tiers() {
    let mut daemon = Daemon::tiered("-m8 -M --slow-tier-size 16 --write-backs");
    daemon.flags += " --max-memory 8 -m12";
    daemon.revive();
    daemon.kvctl("pool create ballast min-memory=8 max-memory=8").success();
    let Storm { daemon, .. } = storm(daemon, false);
    assert!(daemon.stat("moves_to_slow") > 0 && daemon.stat("moves_to_fast") > 0);
}

#[test]
fn the_backup_keeps_in_step() {
    let mut daemon = crate::durable::durable("-m12 -M --backup-ratio 2");
    daemon.revive();
    let Storm { clients, mut daemon, ledger, .. } = storm(daemon, false);
    drop(clients);
    daemon.kvctl("sync").success();
    daemon.kill();
    std::fs::remove_file(daemon.heap()).unwrap();
    daemon.revive();
    ledger.verify_all(&daemon.attach());
}
