//! Cuts the power before every step on the disk. `KV_TEST_SEED` sets the first seed. Runs of one
//! seed can differ, since the real clock decides when writers are held back.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use kv_backup::{Folder, Follower, HeapSide, Log, Restored, Rules, Tuning};
use kv_store::Counter;
use kv_store::testing::{Heap, MIB, START, caller};
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::disk::{Disk, Hook, Replica};
use crate::model::{Model, journaled_heap};

#[derive(Clone, Copy)]
struct Plan {
    keys: usize,
    largest_value: usize,
    evict: bool,
    tuning: Tuning,
    replicas: usize,
    rounds: usize,
    /// The chances, at each step, of a cut and of a failure.
    cuts: f64,
    failures: f64,
}

const SMALL: Plan = Plan {
    keys: 100,
    largest_value: 400,
    evict: false,
    tuning: Tuning { segment_bytes: 2 << 10, heap_bytes: 32 << 10, limit_bytes: 56 << 10 },
    replicas: 1,
    rounds: 120,
    cuts: 1.0,
    failures: 0.0,
};

/// For a boot that follows a cut in the middle of another.
const BRIEF_ROUNDS: usize = 3;
/// How many rounds without failures the log may take to confirm one. It needs a few dozen at most.
const CALM_ROUNDS: usize = 200;

/// One boot of a machine.
struct Boot {
    plan: Plan,
    heap: Heap,
    disks: Vec<Arc<Mutex<Disk>>>,
    state: Mutex<(Model, SmallRng)>,
    /// Whether the disks have stopped failing.
    is_calm: AtomicBool,
}

fn open(disks: &[Arc<Mutex<Disk>>], hook: &Hook) -> Log {
    let replica =
        |disk: &Arc<Mutex<Disk>>| Box::new(Replica(disk.clone(), hook.clone())) as Box<dyn Folder>;
    let rules = Rules { retry_pause: Duration::ZERO, quorum: Some(1), ..Rules::for_pool("pool") };
    Log::open_with(disks.iter().map(replica).collect(), rules).unwrap()
}

impl Boot {
    /// `None` if the log is refused as incomplete.
    fn start(
        plan: Plan,
        disks: Vec<Disk>,
        mut model: Model,
        now: u32,
        mut rng: SmallRng,
    ) -> Option<Arc<Self>> {
        let heap = journaled_heap(plan.evict, rng.random());
        heap.wait(now - START);
        let disks: Vec<_> = disks.into_iter().map(|disk| Arc::new(Mutex::new(disk))).collect();
        let read_only: Hook = Arc::new(|| panic!("restoring changed a file"));
        if let Err(refusal) = open(&disks, &read_only).ensure_restorable() {
            assert!(refusal.to_string().contains("incomplete"), "{refusal}");
            return None;
        }
        let restored =
            open(&disks, &read_only).restore(&heap.store, &caller(1), drop, drop).unwrap();
        // A round that was cut short may have logged new items, but not the evictions that made room.
        if restored == Restored::InPart {
            assert!(plan.evict && heap.count(Counter::Bytes) > 6 * MIB as u64);
            model.note_evictions(&heap);
        }
        model.assert_allows(&heap);
        model.adopt(&heap);
        let (state, is_calm) = (Mutex::new((model, rng)), AtomicBool::new(false));
        Some(Arc::new(Self { plan, heap, disks, state, is_calm }))
    }

    fn after_cut(&self, plan: Plan) -> Option<Arc<Self>> {
        let (model, rng) = &mut *self.state.lock();
        let disks = self.disks.iter().map(|disk| disk.lock().after_cut(rng)).collect();
        let next =
            Self::start(plan, disks, model.clone(), self.heap.store.now(), SmallRng::from_rng(rng));
        // That takes a rewrite with no room to spare, or in a replica that was behind.
        assert!(next.is_some() || plan.failures > 0.0, "a log that never failed is incomplete");
        next
    }

    fn happens(&self, chance: f64) -> bool {
        self.state.lock().1.random_bool(chance)
    }

    fn write(&self, count: usize) {
        let (model, rng) = &mut *self.state.lock();
        (0..count).for_each(|_| model.write(&self.heap, rng));
    }

    fn step(&self) -> io::Result<()> {
        if self.happens(self.plan.cuts) {
            let next = self.after_cut(Plan { rounds: BRIEF_ROUNDS, ..self.plan });
            // Now and then the power fails again, at each step of what comes after the restore.
            if let Some(next) =
                next.filter(|_| self.plan.rounds > BRIEF_ROUNDS && self.happens(0.02))
            {
                next.run();
            }
        }
        self.write(self.happens(0.3).into());
        if !self.is_calm.load(Relaxed) && self.happens(self.plan.failures) {
            // ENOSPC or EIO.
            Err(io::Error::from_raw_os_error(if self.happens(0.5) { 28 } else { 5 }))
        } else {
            Ok(())
        }
    }

    fn run(self: &Arc<Self>) {
        // A step runs on its replica's thread, whose panic the log would take for a failed disk.
        let (boot, has_panicked) = (self.clone(), Arc::new(AtomicBool::new(false)));
        let its_flag = has_panicked.clone();
        let hook: Hook = Arc::new(move || {
            catch_unwind(AssertUnwindSafe(|| boot.step())).unwrap_or_else(|_| {
                its_flag.store(true, Relaxed);
                Err(io::Error::other("the test has failed"))
            })
        });
        let follower = || {
            let log = open(&self.disks, &hook);
            log.check_heap(&HeapSide::of(&self.heap.store)).unwrap();
            Follower::new(log, &self.heap.store, caller(2).owner, self.plan.tuning).unwrap()
        };
        let (mut current, journal) = (follower(), self.heap.store.journal().unwrap());
        // Returns whether the round succeeded, and whether it confirmed all earlier writes.
        let round = |current: &mut Follower| {
            let (mark, ticket) = (self.state.lock().0.mark(), journal.ticket(Default::default()));
            let is_synced = current.round().is_ok();
            assert!(!has_panicked.load(Relaxed));
            let is_confirmed = journal.redeem(ticket) == Poll::Ready(Ok(()));
            if is_confirmed {
                assert!(is_synced);
                self.state.lock().0.acknowledge(&mark);
            }
            (is_synced, is_confirmed)
        };
        self.is_calm.store(false, Relaxed);
        for _ in 0..self.plan.rounds {
            let (is_synced, _) = round(&mut current);
            // The bookkeeper is killed and the heap stays. A failure has stopped it in mid-round.
            if self.happens(if is_synced { 0.03 } else { 0.5 }) {
                drop(current);
                current = follower();
            }
            // As after a repair, so that steps of writing the whole heap fail too.
            if self.happens(self.plan.failures) {
                journal.declare_gap();
            }
            self.write(20);
        }
        // Bad luck can interrupt every rewrite, but once it ends the log must catch up, under load.
        self.is_calm.store(true, Relaxed);
        let confirms = |_| {
            self.write(20);
            round(&mut current).1
        };
        let is_brief = self.plan.rounds == BRIEF_ROUNDS;
        assert!(is_brief || (0..CALM_ROUNDS).any(confirms), "the log does not catch up");
        drop(current);
        assert!(!has_panicked.load(Relaxed));
    }
}

/// Returns the last boot.
fn simulate(plan: Plan, seed: u64) -> Arc<Boot> {
    let seed = seed + std::env::var("KV_TEST_SEED").map_or(0, |text| text.parse().unwrap());
    println!("seed {seed}");
    let (disks, model) =
        (vec![Disk::default(); plan.replicas], Model::new(plan.keys, plan.largest_value));
    let first = Boot::start(plan, disks, model, START, SmallRng::seed_from_u64(seed)).unwrap();
    let mut boots = (0..10).map(|_| {
        first.run();
        first.after_cut(plan)
    });
    let last = boots.find_map(|boot| boot).expect("the log is complete in the end");
    last.run();
    let figures = last.heap.store.journal().unwrap().figures();
    // A cache may have evicted all of a segment by the time that it is cleaned.
    let has_dropped = plan.evict && figures.disk_bytes < figures.written_bytes / 2;
    assert!(figures.cleaner_bytes > 0 || has_dropped, "nothing was cleaned: {figures:?}");
    last
}

#[test]
fn with_one_replica() {
    let last = simulate(SMALL, 1);
    assert!(last.disks[0].lock().bytes() as u64 <= SMALL.tuning.limit_bytes);
}

#[test]
fn with_two_replicas() {
    simulate(Plan { replicas: 2, cuts: 0.3, ..SMALL }, 2);
}

#[test]
fn with_writes_and_syncs_that_fail() {
    simulate(Plan { failures: 0.02, rounds: 200, cuts: 0.3, ..SMALL }, 3);
}

#[test]
fn with_two_replicas_that_fail() {
    simulate(Plan { failures: 0.01, rounds: 200, replicas: 2, cuts: 0.2, ..SMALL }, 4);
}

#[test]
fn with_evictions_and_values_in_chunks() {
    let tuning = Tuning::new(8 * MIB, 2.0);
    let plan = Plan {
        keys: 2000,
        largest_value: 80_000,
        evict: true,
        tuning,
        rounds: 200,
        cuts: 0.02,
        ..SMALL
    };
    assert!(simulate(plan, 5).heap.count(Counter::Evictions) > 0);
}
