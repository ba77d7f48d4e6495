//! Kills and stops at random moments. `KV_TEST_KILLS` and `KV_TEST_SEED` set the length and the seed,
//! and `KV_TEST_BRIEF_STOPS` how many brief stops follow each kill.

use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use libkv_client::Client;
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
const BRIEF_STOP: Duration = Duration::from_micros(400);

#[derive(Clone, Copy)]
pub struct Plan {
    /// Whether items may vanish, because the cache evicts.
    pub evicts: bool,
    /// Each process that starts is one of these, at random.
    pub versions: &'static [Version],
    /// How many of the writers write through the bookkeeper.
    pub guarded_writers: usize,
    pub kills: u64,
    /// How many bytes of items the heap must take after each round, while everybody is stopped.
    pub capacity: Option<usize>,
    /// The longest time between two strikes.
    pub pause: Duration,
}

impl Plan {
    pub const STORE: Self = Self {
        evicts: false,
        versions: &[Version::Current],
        guarded_writers: 0,
        kills: 750,
        capacity: None,
        pause: Duration::from_micros(1700),
    };
    pub const CACHE: Self = Self { evicts: true, ..Self::STORE };

    /// Checks progress too. A store must take keys and values up to three quarters of its size, and
    /// a cache twice its size.
    pub fn of_mib(self, mib: usize) -> Self {
        Self { capacity: Some(if self.evicts { mib << 21 } else { (mib << 20) / 4 * 3 }), ..self }
    }
}

pub struct Storm {
    pub clients: Vec<Worker>,
    pub daemon: Daemon,
    pub ledger: Ledger,
    plan: Plan,
    /// It never waits for a lock.
    prober: Client,
    stops: u64,
    /// What each writer's predecessors had done.
    steps_at_start: [u64; WRITERS],
    steps_at_stop: [u64; WRITERS],
    rng: SmallRng,
}

impl Storm {
    /// If the daemon has not been launched, the heap must be one that needs none.
    pub fn run(daemon: Daemon, plan: Plan) -> Self {
        let (seed, kills) = (setting("KV_TEST_SEED", 1), setting("KV_TEST_KILLS", plan.kills));
        println!("KV_TEST_SEED={seed}");
        let ledger = Ledger::create(&daemon.path("ledger"), plan.evicts);
        let rng = SmallRng::seed_from_u64(seed);
        let prober = daemon.options().lock_timeout(Duration::ZERO).attach().unwrap();
        let mut storm = Self {
            daemon,
            ledger,
            plan,
            prober,
            stops: 0,
            steps_at_start: [0; WRITERS],
            steps_at_stop: [0; WRITERS],
            clients: Vec::new(),
            rng,
        };
        storm.clients = (0..CLIENTS).map(|number| storm.new_client(number)).collect();
        storm.calm();
        let brief_stops = setting("KV_TEST_BRIEF_STOPS", 1);
        for kill in 1..=kills {
            while !storm.strike() {}
            (0..brief_stops).for_each(|_| storm.stop_briefly());
            if kill % ROUND_KILLS == 0 || kill == kills {
                plan.capacity.inspect(|&bytes| storm.check_progress(bytes));
                storm.calm();
            }
        }
        let [repairs, takeovers, cleaned, evictions, damage] =
            ["repairs", "lock_takeovers", "segments_cleaned", "evictions", "damage_found"]
                .map(|name| storm.prober.stats().unwrap().get(name).unwrap());
        let writes: u64 = storm.ledger.steps().iter().sum();
        println!(
            "{kills} kills, {} stops, {writes} writes, {repairs} repairs, {takeovers} takeovers, \
             {cleaned} segments cleaned, {evictions} evictions",
            storm.stops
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
        let is_guarded =
            number < self.plan.guarded_writers || number == WRITERS && self.daemon.is_launched();
        worker.tell(if is_guarded { "await-bookkeeper guarded" } else { "await-bookkeeper" });
        worker.tell(&match number {
            ..WRITERS => format!("load ledger {path} {number} {seed} {}", u64::MAX),
            WRITERS => format!("load watch {path}"),
            // A store would fill up with ever new keys.
            _ => format!("load fill {} 5000 200 5000", if self.plan.evicts { seed } else { 0 }),
        });
        worker
    }

    fn last_process(&self) -> usize {
        if self.daemon.is_launched() { BOOKKEEPER } else { BOOKKEEPER - 1 }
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
        let last = self.last_process();
        let (number, dice) = (self.rng.random_range(0..=last), self.rng.random_range(0..10));
        if self.spares(number) {
            self.process(number).signal(Signal::SIGCONT);
            return false;
        }
        self.stops += u64::from(dice < 3);
        match dice {
            0..3 => self.process(number).signal(Signal::SIGSTOP),
            3..6 => self.process(number).signal(Signal::SIGCONT),
            _ => self.kill_and_replace(number),
        }
        dice >= 6
    }

    /// Stops a writer that has got on since it was last struck, for about as long as a takeover takes.
    fn stop_briefly(&mut self) {
        let (steps, first) = (self.ledger.steps(), self.rng.random_range(0..WRITERS));
        let mut writers = (0..WRITERS).map(|step| (first + step) % WRITERS);
        let busy = writers.find(|&number| steps[number] != self.steps_at_stop[number]);
        busy.inspect(|&number| self.clients[number].process.signal(Signal::SIGSTOP));
        std::thread::sleep(BRIEF_STOP.mul_f64(self.rng.random()));
        if let Some(number) = busy {
            self.steps_at_stop[number] = self.ledger.steps()[number];
            self.process(number).signal(Signal::SIGCONT);
            self.stops += 1;
        }
    }

    /// Most strikes are to hit a call. So a writer is mostly left alone until it has begun to work,
    /// and so is the bookkeeper, without which no new client can begin.
    fn spares(&mut self, number: usize) -> bool {
        let is_needed = match number {
            ..WRITERS => self.ledger.steps()[number] == self.steps_at_start[number],
            _ => number == BOOKKEEPER,
        };
        is_needed && self.rng.random_ratio(7, 8)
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
        if number < WRITERS {
            self.steps_at_start[number] = self.ledger.steps()[number];
        }
        self.clients[number] = self.new_client(number);
    }

    /// Everybody is stopped wherever they are, and one process fills the heap with no error. With a
    /// backup, writes need the bookkeeper.
    fn check_progress(&mut self, capacity: usize) {
        (0..=self.last_process()).for_each(|number| self.process(number).stop());
        if self.daemon.flags.contains("--backup") {
            self.process(BOOKKEEPER).signal(Signal::SIGCONT);
            self.daemon.await_ready();
            wait_until("the backup has caught up", || self.prober.sync().is_ok());
        }
        let sizes = self.prober.keys().map(|listed| listed.map(|(key, meta)| key.len() + meta.len));
        let stored = if self.plan.evicts { 0 } else { sizes.sum::<Result<usize, _>>().unwrap() };
        assert!(stored + (1 << 20) < capacity, "the storm's own items leave too little to try");
        let keys = (0..(capacity - stored) / 1000).map(|number| format!("probe:{number:04}"));
        for key in keys.clone() {
            self.prober.set(&key, [0; 990]).unwrap_or_else(|error| panic!("{key}: {error}"));
        }
        keys.for_each(|key| assert!(self.prober.delete(key).unwrap() || self.plan.evicts));
    }

    fn calm(&mut self) {
        (0..=self.last_process()).for_each(|number| self.process(number).signal(Signal::SIGCONT));
        if self.daemon.is_launched() {
            self.daemon.await_ready();
        }
        let before = self.ledger.steps();
        wait_until("every writer gets on", || {
            assert!(!self.clients.iter_mut().any(|client| client.process.has_ended()));
            self.ledger.steps().iter().zip(before).all(|(now, before)| *now > before + 100)
        });
        self.ledger.verify_all(&self.daemon.attach());
        self.daemon.assert_sound();
    }
}
