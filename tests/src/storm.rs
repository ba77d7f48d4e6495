//! Kills and stops at random moments. `KV_TEST_KILLS` and `KV_TEST_SEED` set the length and the seed.

use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use nix::sys::signal::Signal;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::ledger::{Ledger, WRITERS};
use crate::{Daemon, Process, Version, Worker, setting, wait_until};

/// After this many kills everyone is resumed, and must make progress.
const ROUND_KILLS: u64 = 250;
/// The writers, a guarded reader, and one that adds keys of its own.
const CLIENTS: usize = WRITERS + 2;
const BOOKKEEPER: usize = CLIENTS;

#[derive(Clone, Copy)]
pub struct Plan {
    /// Whether items may vanish, because the cache evicts.
    pub evicts: bool,
    /// Each process that starts is one of these, at random.
    pub versions: &'static [Version],
    /// How many of the writers write through the bookkeeper.
    pub guarded_writers: usize,
    pub kills: u64,
    /// The longest time between two strikes.
    pub pause: Duration,
}

impl Plan {
    pub const STORE: Self = Self {
        evicts: false,
        versions: &[Version::Current],
        guarded_writers: 0,
        kills: 1500,
        pause: Duration::from_micros(2500),
    };
    pub const CACHE: Self = Self { evicts: true, ..Self::STORE };
}

pub struct Storm {
    pub clients: Vec<Worker>,
    pub daemon: Daemon,
    pub ledger: Ledger,
    plan: Plan,
    rng: SmallRng,
}

impl Storm {
    pub fn run(daemon: Daemon, plan: Plan) -> Self {
        let (seed, kills) = (setting("KV_TEST_SEED", 1), setting("KV_TEST_KILLS", plan.kills));
        println!("KV_TEST_SEED={seed}");
        let ledger = Ledger::create(&daemon.path("ledger"), plan.evicts);
        let rng = SmallRng::seed_from_u64(seed);
        let mut storm = Self { daemon, ledger, plan, clients: Vec::new(), rng };
        storm.clients = (0..CLIENTS).map(|number| storm.new_client(number)).collect();
        storm.calm();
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
            "{kills} kills, {writes} writes, {repairs} repairs, {cleaned} segments cleaned, \
             {evictions} evictions"
        );
        assert!(repairs > 0 && cleaned > 0, "no kill hit a call, or nothing was cleaned");
        assert_eq!((damage, evictions > 0), (0, plan.evicts));
        storm
    }

    fn any_version(&mut self) -> Version {
        *self.plan.versions.choose(&mut self.rng).expect("the plan names one")
    }

    fn new_client(&mut self, number: usize) -> Worker {
        let program = self.any_version().program("kv-worker");
        let mut command = self.daemon.command_for(program);
        command.env("KV_LOCK_TIMEOUT_MS", "5");
        let (mut worker, path) = (Worker::spawn(command), self.daemon.path("ledger"));
        let (path, seed) = (path.display(), self.rng.random::<u64>());
        let is_guarded = number < self.plan.guarded_writers || number == WRITERS;
        worker.tell(if is_guarded { "await-bookkeeper guarded" } else { "await-bookkeeper" });
        worker.tell(&match number {
            ..WRITERS => format!("load ledger {path} {number} {seed} {}", u64::MAX),
            WRITERS => format!("load watch {path}"),
            // A store would fill up with ever new keys.
            _ => format!("load fill {} 5000 200 5000", if self.plan.evicts { seed } else { 0 }),
        });
        worker
    }

    fn process(&mut self, number: usize) -> &mut Process {
        match number {
            BOOKKEEPER => self.daemon.process(),
            _ => &mut self.clients[number].process,
        }
    }

    /// Returns whether it was a kill.
    fn strike(&mut self) -> bool {
        std::thread::sleep(self.plan.pause.mul_f64(self.rng.random()));
        let (number, dice) = (self.rng.random_range(0..=BOOKKEEPER), self.rng.random_range(0..10));
        match dice {
            0 => self.process(number).signal(Signal::SIGSTOP),
            1..4 => self.process(number).signal(Signal::SIGCONT),
            _ => self.kill_and_replace(number),
        }
        dice >= 4
    }

    fn kill_and_replace(&mut self, number: usize) {
        let (pid, status) = (self.process(number).pid(), self.process(number).kill());
        assert_eq!(status.signal(), Some(libc::SIGKILL), "process {number} failed by itself");
        if number == BOOKKEEPER {
            self.daemon.version = self.any_version();
            return self.daemon.launch(self.daemon.command());
        }
        if number < self.plan.guarded_writers {
            // Its last write may yet land, and its successor must be the key's only writer.
            self.process(BOOKKEEPER).signal(Signal::SIGCONT);
            wait_until("the bookkeeper has let it go", || {
                self.daemon.clients().iter().all(|client| client["pid"] != pid)
            });
        }
        self.clients[number] = self.new_client(number);
    }

    fn calm(&mut self) {
        (0..=BOOKKEEPER).for_each(|number| self.process(number).signal(Signal::SIGCONT));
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
