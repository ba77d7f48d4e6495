//! Persistent memory. The power fails before every write-back and every fence, and any cache line
//! that has not been fenced may or may not have arrived. `KV_TEST_SEED` sets the first seed.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use kv_heap::{Life, Liveness, Mapping, Medium, Owner};
use kv_store::crash::{self, Point};
use kv_store::testing::{Heap, MIB, caller, key, pattern};
use kv_store::{Counter, Expiry, Holding, SCRATCH_BYTES, Shape, Write};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

type Line = [u8; 64];
/// A value's seed and length.
type State = Option<(u32, usize)>;

const HELD_BYTES: usize = 20 << 16;
/// The others did not live to see the next boot.
const SURVIVOR: u64 = 50;
const INTRUDER: u64 = 2;

struct NextBoot;

impl Liveness for NextBoot {
    fn life_of(&self, owner: Owner) -> Life {
        if owner.serial() == SURVIVOR { Life::Alive } else { Life::Dead }
    }
}

#[derive(Clone, Copy)]
struct Plan {
    keys: usize,
    largest_value: usize,
    evict: bool,
    slow_bytes: usize,
    writes: usize,
}

struct Machine {
    plan: Plan,
    /// The parts of the heap that are in use, and what the medium has of them.
    parts: Vec<(usize, Vec<Line>)>,
    unfenced: Vec<(usize, Line)>,
    /// For each key, what was acknowledged and then what is under way.
    allowed: Vec<Vec<State>>,
    /// The first writer's call, and the keys on which an intruder has met it.
    under_way: Option<(usize, State)>,
    is_shared: Vec<bool>,
    rebooted: Heap,
    rng: SmallRng,
    is_armed: bool,
    cuts: usize,
}

struct Simulated(Mutex<Machine>);

fn lines_of(heap: &Mapping, start: usize, count: usize) -> Vec<Line> {
    let mut lines = vec![[0; 64]; count];
    heap.read(start, lines.as_flattened_mut());
    lines
}

fn state_in(heap: &Heap, number: usize) -> State {
    let mut value = Vec::new();
    let item = heap.store.reader(()).get_growing(&key(number), &mut value).unwrap()?;
    assert!(value[..item.len] == pattern(item.flags as usize, item.len), "key {number} is garbled");
    Some((item.flags, item.len))
}

impl Machine {
    fn arrive(parts: &mut [(usize, Vec<Line>)], offset: usize, line: Line) {
        let (start, lines) = parts.iter_mut().rfind(|(start, _)| *start <= offset).unwrap();
        lines[(offset - *start) / 64] = line;
    }

    fn cut(&mut self, heap: &Mapping) {
        if !self.is_armed {
            return;
        }
        self.cuts += 1;
        let (chance, after) =
            ([0.0, 0.1, 0.5, 0.9][self.rng.random_range(0..4)], self.rebooted.store.mapping());
        for (start, durable) in &mut self.parts {
            let mut image = lines_of(heap, *start, durable.len());
            for (cached, durable) in
                image.iter_mut().zip(durable).filter(|(cached, durable)| cached != durable)
            {
                // The CPU also writes lines back of its own accord.
                if self.rng.random_bool(0.002) {
                    *durable = *cached;
                } else if !self.rng.random_bool(chance) {
                    *cached = *durable;
                }
            }
            after.write(*start, image.as_flattened());
        }
        self.verify();
    }

    fn verify(&mut self) {
        let heap = &self.rebooted;
        heap.store.resume_after_outage();
        // Now and then, life goes on first, past whatever locks and claims were left.
        if self.cuts.is_multiple_of(50) {
            heap.with_writer(SURVIVOR, |writer| {
                for number in 0..500 {
                    writer
                        .set(&key(9000 + number % 20), &[0; 2000], &Write::default())
                        .unwrap()
                        .unwrap();
                }
            });
        }
        assert_eq!(heap.store.check(|| ()).unwrap().problems, [], "cut {}", self.cuts);
        for (number, allowed) in self.allowed.iter().enumerate() {
            let found = state_in(heap, number);
            let is_evicted = found.is_none() && self.plan.evict;
            assert!(
                is_evicted || allowed.contains(&found),
                "cut {}: key {number} is {found:?}, not {allowed:?}",
                self.cuts
            );
        }
    }
}

impl Medium for Simulated {
    fn write_back(&self, heap: &Mapping, range: Range<usize>) {
        let machine = &mut *self.0.lock().unwrap();
        machine.cut(heap);
        let start = range.start / 64 * 64;
        machine.unfenced.extend((start..).step_by(64).zip(lines_of(
            heap,
            start,
            (range.end - start).div_ceil(64),
        )));
    }

    fn fence(&self, heap: &Mapping) {
        let machine = &mut *self.0.lock().unwrap();
        machine.cut(heap);
        machine
            .unfenced
            .drain(..)
            .for_each(|(offset, line)| Machine::arrive(&mut machine.parts, offset, line));
    }
}

struct Scene {
    heap: Heap,
    medium: Arc<Simulated>,
}

impl Scene {
    fn new(plan: Plan, seed: u64) -> Arc<Self> {
        let shape = Shape {
            heap_bytes: 8 * MIB,
            slow_bytes: plan.slow_bytes,
            persistent: true,
            journaled: false,
        };
        let [heap, copy] = [(); 2].map(|()| Heap::holding(HELD_BYTES, shape, plan.evict, 7));
        let part = |start, bytes: usize| (start, lines_of(heap.store.mapping(), start, bytes / 64));
        let machine = Machine {
            parts: vec![part(0, HELD_BYTES), part(8 * MIB, plan.slow_bytes.min(4 * MIB))],
            unfenced: Vec::new(),
            allowed: vec![vec![None]; plan.keys],
            under_way: None,
            is_shared: vec![false; plan.keys],
            rebooted: Heap::open(copy.file, copy.slow, Arc::new(NextBoot)),
            rng: SmallRng::seed_from_u64(seed),
            is_armed: false,
            cuts: 0,
            plan,
        };
        let medium = Arc::new(Simulated(machine.into()));
        Arc::new(Self { heap: heap.with_medium(medium.clone()), medium })
    }

    fn machine(&self) -> std::sync::MutexGuard<'_, Machine> {
        self.medium.0.lock().unwrap()
    }

    fn write(&self, owner: u64, number: usize) {
        let (old, new, dice) = {
            let machine = &mut *self.machine();
            let (old, dice) =
                (*machine.allowed[number].last().unwrap(), machine.rng.random_range(0..10));
            let fresh = Some((
                machine.rng.random(),
                machine.rng.random_range(0..machine.plan.largest_value),
            ));
            let new = [None, old].get(dice).copied().unwrap_or(fresh);
            machine.allowed[number].push(new);
            if owner != INTRUDER {
                machine.under_way = Some((number, new));
            }
            (old, new, dice)
        };
        let (name, mut scratch) = (key(number), vec![0; SCRATCH_BYTES]);
        let writer = self.heap.store.writer(&caller(owner), &mut scratch).without_waiting();
        let result = match new {
            _ if dice == 1 => {
                writer.touch(&name, Expiry::In(1000 + old.unwrap_or_default().0 % 1000)).map(drop)
            }
            None => writer.delete(&name, None).map(drop),
            Some((flags, len)) => writer
                .set(&name, &pattern(flags as usize, len), &Write { flags, ..Write::default() })
                .map(drop),
        };
        result.unwrap();
        // An intruder may have overtaken us on this very key, or we it, in either order.
        let now = state_in(&self.heap, number);
        let machine = &mut *self.machine();
        let is_shared = std::mem::replace(&mut machine.is_shared[number], owner == INTRUDER);
        let allowed = &mut machine.allowed[number];
        assert!(allowed.contains(&now) || now.is_none() && machine.plan.evict);
        *allowed = match machine.under_way.take_if(|_| owner != INTRUDER) {
            Some(_) if is_shared => vec![now],
            _ => vec![new],
        };
        allowed.extend(machine.under_way.filter(|&(key, _)| key == number).map(|(_, state)| state));
        machine.is_shared[number] &= allowed.len() > 1;
    }

    fn write_any(&self) {
        let keys = self.machine().plan.keys;
        let number = self.machine().rng.random_range(0..keys);
        self.write(1, number);
    }

    /// What others may do while somebody's change of a slot is visible, but not yet persistent.
    fn intrude(&self) {
        // It is locked while the heap of the next boot is in use.
        let Ok(plan) = self.medium.0.try_lock().map(|machine| machine.plan) else { return };
        let is_just_evicted = |&number: &usize| {
            self.machine().allowed[number] != [None]
                && self.heap.store.reader(()).head(&key(number)) == Ok(None)
        };
        if plan.evict
            && let Some(number) = (0..plan.keys).find(is_just_evicted)
        {
            self.write(INTRUDER, number);
        } else if !plan.evict
            && self.machine().rng.random_bool(0.03)
            && self.heap.store.holdings().all(|(_, held)| !matches!(held, Holding::Cleaner(_)))
        {
            self.heap.with_writer(INTRUDER, |writer| {
                (0..12).for_each(|_| _ = writer.shed(false).unwrap())
            });
        }
    }

    fn flush(&self) {
        self.machine().allowed.iter_mut().for_each(|allowed| allowed.push(None));
        self.heap.with_writer(1, |writer| writer.flush(Expiry::Never).unwrap());
        self.machine().allowed.fill(vec![None]);
    }
}

fn simulate(plan: Plan, seed: u64) -> Arc<Scene> {
    let seed = seed + std::env::var("KV_TEST_SEED").map_or(0, |text| text.parse().unwrap());
    println!("seed {seed}");
    let scene = Scene::new(plan, seed);
    (0..2000).for_each(|_| scene.write_any());
    let (cleaned, intruded) = (scene.heap.count(Counter::SegmentsCleaned), scene.clone());
    scene.machine().is_armed = true;
    let hook = move |point| {
        if point == Point::SlotSwapped {
            intruded.intrude();
        }
    };
    crash::with_hook(hook, || (0..plan.writes).for_each(|_| scene.write_any()));
    assert!(scene.heap.count(Counter::SegmentsCleaned) > cleaned);
    scene.heap.with_writer(1, |writer| {
        (0..3).for_each(|_| (0..10).for_each(|number| _ = writer.reader().head(&key(number))));
        scene
            .heap
            .store
            .bucket_ids()
            .filter(|_| plan.slow_bytes > 0)
            .for_each(|id| writer.rehome(id).unwrap());
    });
    scene.flush();
    (0..10).for_each(|_| scene.write_any());
    println!("{} cuts", scene.machine().cuts);
    scene
}

const STORE: Plan =
    Plan { keys: 100, largest_value: 6000, evict: false, slow_bytes: 0, writes: 150 };

#[test]
fn a_store_keeps_every_acknowledged_write() {
    simulate(STORE, 1);
}

#[test]
fn a_cache_brings_back_nothing_old() {
    let scene = simulate(Plan { keys: 400, evict: true, writes: 60, ..STORE }, 2);
    assert!(scene.heap.count(Counter::Evictions) > 0);
}

#[test]
fn items_survive_their_moves_between_tiers() {
    let scene = simulate(Plan { keys: 320, slow_bytes: 8 * MIB, writes: 40, ..STORE }, 3);
    assert!(scene.heap.count(Counter::Demotions) > 0 && scene.heap.count(Counter::Promotions) > 0);
}
