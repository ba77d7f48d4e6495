//! A call is stopped at each of its steps in turn, while other writers go on with the same key. When
//! it has resumed, one order of all the calls must explain every result.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use kv_store::crash::{Point, with_hook};
use kv_store::testing::{Heap, MIB, key, pattern, set};
use kv_store::{
    Arithmetic, Counter, Expiry, KeyBatch, Mode, Outcome, PlaceholderId, Shape, Write, Writer,
};

pub const KEY: &[u8] = b"contested";
/// So little that the log wraps quickly.
const HELD_BYTES: usize = 32 << 16;
const SLEEPER: u64 = 1;
pub const OTHER: u64 = 2;

type State = Option<Vec<u8>>;

#[derive(Clone, Debug)]
pub enum Call {
    Get,
    Store(Mode, Vec<u8>),
    Incr,
    Delete,
    GetAndTouch,
    DeleteBatch,
    Begin,
    /// These two end a computation that began before any call was stopped.
    Finish(PlaceholderId, Vec<u8>),
    Abandon(PlaceholderId),
    Cancel,
}

impl Call {
    /// Returns what the caller learns: the value that it read, or an empty one for success.
    fn run(&self, writer: &Writer<'_>) -> State {
        let mut room = vec![0; 100_000];
        let item = match self {
            Self::Get => writer.reader().get(KEY, &mut room).unwrap(),
            Self::GetAndTouch => writer.get_and_touch(KEY, Expiry::In(999), &mut room).unwrap(),
            Self::Store(mode, value) => {
                let write = Write { mode: *mode, ..Write::default() };
                return writer.set(KEY, value, &write).unwrap().ok().map(|_| Vec::new());
            }
            Self::Incr => {
                let counted = writer.count(KEY, &Arithmetic { delta: 1, ..Arithmetic::default() });
                return counted.unwrap().ok().map(|counted| counted.value.to_string().into());
            }
            Self::Delete => return writer.delete(KEY, None).unwrap().ok().map(|()| Vec::new()),
            Self::DeleteBatch => {
                let mut batch = KeyBatch::default();
                assert!(batch.push(KEY) && batch.push(b"absent"));
                let progress = writer.delete_batch(batch.as_bytes()).unwrap();
                return (progress.deleted == 1).then(Vec::new);
            }
            Self::Begin => return done(writer.begin_computation(KEY)),
            Self::Finish(id, value) => {
                return done(writer.finish_computation(KEY, *id, value, 0, Expiry::Never));
            }
            Self::Abandon(id) => return done(writer.abandon_computation(KEY, *id)),
            Self::Cancel => return done(writer.cancel_computations(KEY).map(Ok)),
        };
        item.map(|item| room[..item.len].to_vec())
    }

    /// The same on a plain value. `sharers` counts the computations that share the first placeholder.
    fn model(&self, state: &mut State, sharers: &mut u32) -> State {
        match self {
            Self::Begin if state.is_none() => *sharers += u32::from(*sharers > 0),
            Self::Finish(_, value) if *sharers > 0 => (*state, *sharers) = (Some(value.clone()), 0),
            Self::Abandon(_) => *sharers = sharers.checked_sub(1)?,
            Self::Cancel => *sharers = 0,
            Self::Begin | Self::Finish(..) => return None,
            _ => {
                let result = self.model_of_value(state);
                if state.is_some() || matches!(self, Self::Delete | Self::DeleteBatch) {
                    *sharers = 0;
                }
                return result;
            }
        }
        Some(Vec::new())
    }

    fn model_of_value(&self, state: &mut State) -> State {
        let new = match (self, state.as_deref()) {
            (Self::Get | Self::GetAndTouch, _) => return state.clone(),
            (Self::Delete | Self::DeleteBatch, _) => return state.take().map(|_| Vec::new()),
            (Self::Incr, old) => {
                let number: u64 = str::from_utf8(old?).ok()?.parse().ok()?;
                return Some(state.insert((number + 1).to_string().into()).clone());
            }
            (Self::Store(Mode::Set, value), _) | (Self::Store(Mode::Add, value), None) => {
                value.clone()
            }
            (Self::Store(Mode::Append, value), Some(old)) => [old, value].concat(),
            _ => return None,
        };
        *state = Some(new);
        Some(Vec::new())
    }
}

fn done<T>(outcome: Outcome<T>) -> State {
    outcome.unwrap().ok().map(|_| Vec::new())
}

fn store(value: &[u8]) -> Call {
    Call::Store(Mode::Set, value.to_vec())
}

/// The calls that were made while the sleeper slept.
pub struct Others<'h> {
    heap: &'h Heap,
    calls: Vec<(Call, State)>,
}

impl Others<'_> {
    pub fn call(&mut self, call: Call) {
        let result = self.heap.with_writer(OTHER, |writer| call.run(writer));
        self.calls.push((call, result));
    }

    /// Fills the slots around the key's, and empties them again.
    fn crowd_the_bucket(&mut self) {
        let keys: Vec<_> = self.heap.neighbours(KEY).take(30).collect();
        self.heap.with_writer(OTHER, |writer| {
            keys.iter().for_each(|key| _ = set(writer, key, b"neighbour"));
            keys.iter().for_each(|key| writer.delete(key, None).unwrap().unwrap());
        });
    }

    fn wrap_the_log(&mut self) {
        let fill =
            |writer: &Writer<'_>| (0..1500).for_each(|_| _ = set(writer, b"filler", &[0; 3000]));
        self.heap.with_writer(OTHER, fill);
    }
}

type Meanwhile = fn(&mut Others<'_>);

pub const MEANWHILE: [Meanwhile; 6] = [
    |others| others.call(Call::Incr),
    |others| others.call(Call::Store(Mode::Add, b"200".into())),
    // An empty slot is filled and emptied again, and the key comes back in another one.
    |others| {
        [store(b"300"), Call::Delete].into_iter().for_each(|call| others.call(call));
        let neighbour = others.heap.neighbours(KEY).next().unwrap();
        others.heap.with_writer(OTHER, |writer| set(writer, &neighbour, b""));
        others.call(store(b"400"));
        others.heap.with_writer(OTHER, |writer| writer.delete(&neighbour, None)).unwrap().unwrap();
    },
    |others| others.call(store(&pattern(5, 9000))),
    |others| others.heap.with_writer(OTHER, |writer| others.heap.replace_table(KEY, writer)),
    |others| {
        others.crowd_the_bucket();
        others.wrap_the_log();
        others.call(Call::Incr);
    },
];

/// Stops `call` where `is_the_step` first says so. False if the call ended before.
fn overtake(
    heap: &Rc<Heap>,
    call: &Call,
    is_the_step: impl FnMut(Point) -> bool + 'static,
    meanwhile: impl Fn(&mut Others<'_>) + 'static,
) -> bool {
    overtake_during(None, heap, call, is_the_step, meanwhile)
}

/// The same while one computation is running, if it is given.
pub fn overtake_during(
    computation: Option<PlaceholderId>,
    heap: &Rc<Heap>,
    call: &Call,
    mut is_the_step: impl FnMut(Point) -> bool + 'static,
    meanwhile: impl Fn(&mut Others<'_>) + 'static,
) -> bool {
    let (before, stopped) = (heap.value(KEY), Rc::new(RefCell::new(None)));
    let (their_heap, their_calls) = (heap.clone(), stopped.clone());
    let hook = move |point| {
        if their_calls.borrow().is_none() && is_the_step(point) {
            let mut others = Others { heap: &their_heap, calls: Vec::new() };
            others.call(Call::Get);
            meanwhile(&mut others);
            others.call(Call::Get);
            their_calls.replace(Some((point, others.calls)));
        }
    };
    let result = with_hook(hook, || heap.with_writer(SLEEPER, |writer| call.run(writer)));
    let Some((point, calls)) = stopped.take() else { return false };
    // These show how many computations were left.
    let mut last = Others { heap, calls: Vec::new() };
    computation.iter().for_each(|&id| (0..3).for_each(|_| last.call(Call::Abandon(id))));
    let explains = |position: usize| {
        let (mut state, (earlier, later)) = (before.clone(), calls.split_at(position));
        let mut sharers = computation.is_some().into();
        let ours = [(call.clone(), result.clone())];
        earlier
            .iter()
            .chain(&ours)
            .chain(later)
            .chain(&last.calls)
            .all(|(call, result)| call.model(&mut state, &mut sharers) == *result)
            && state == heap.value(KEY)
    };
    let name: String = format!("{call:?}").chars().take(30).collect();
    assert!((0..=calls.len()).rev().any(explains), "{name} was stopped at {point:?}");
    heap.assert_sound();
    assert_eq!(heap.store.holdings().count(), 0);
    true
}

pub fn small_heap(shape: Shape) -> Rc<Heap> {
    let shape = Shape { heap_bytes: 8 * MIB, ..shape };
    Rc::new(Heap::holding(HELD_BYTES, shape, false, 7))
}

fn overtake_at_every_step(shape: Shape, calls: &[Call], starts: &[Call]) {
    let mut takeovers = 0;
    for (call, start) in calls.iter().flat_map(|call| starts.iter().map(move |start| (call, start)))
    {
        let heap = small_heap(shape);
        for meanwhile in MEANWHILE {
            for step in 0.. {
                heap.with_writer(OTHER, |writer| start.run(writer));
                let steps = Cell::new(0);
                if !overtake(
                    &heap,
                    call,
                    move |_| steps.replace(steps.get() + 1) == step,
                    meanwhile,
                ) {
                    break;
                }
            }
        }
        takeovers += heap.count(Counter::LockTakeovers);
    }
    assert!(takeovers > 0);
}

fn small_calls() -> Vec<Call> {
    let [add, append] = [Mode::Add, Mode::Append].map(|mode| Call::Store(mode, b"7".into()));
    vec![store(b"100"), add, append, Call::Incr, Call::Delete, Call::GetAndTouch, Call::DeleteBatch]
}

#[test]
fn a_small_write_takes_effect_once() {
    overtake_at_every_step(Shape::default(), &small_calls(), &[Call::Delete, store(b"10")]);
}

#[test]
fn so_it_does_with_tiers_and_write_backs() {
    let shape = Shape { slow_bytes: 8 * MIB, persistent: true, ..Shape::default() };
    overtake_at_every_step(shape, &small_calls()[..5], &[Call::Delete, store(b"10")]);
}

#[test]
fn so_does_one_that_replaces_chunks() {
    overtake_at_every_step(Shape::default(), &small_calls(), &[store(&pattern(1, 5000))]);
}

#[test]
fn so_does_one_that_writes_chunks() {
    let calls =
        [Mode::Set, Mode::Add, Mode::Append].map(|mode| Call::Store(mode, pattern(2, 4500)));
    overtake_at_every_step(Shape::default(), &calls, &[Call::Delete, store(b"10")]);
}

#[test]
fn so_does_one_that_lets_others_in_between_its_chunks() {
    let heap = small_heap(Shape::default());
    for meanwhile in MEANWHILE {
        for step in (0..).step_by(17) {
            let steps = Cell::new(0);
            let is_the_step = move |_| steps.replace(steps.get() + 1) == step;
            if !overtake(&heap, &store(&pattern(step, 70_000)), is_the_step, meanwhile) {
                break;
            }
        }
    }
}

#[test]
fn a_first_write_to_a_bucket_and_its_growing_table_can_be_overtaken() {
    for (neighbours, meanwhile) in [0, 3, 7].into_iter().flat_map(|n| MEANWHILE.map(|m| (n, m))) {
        for step in 0.. {
            let (heap, steps) = (small_heap(Shape::default()), Cell::new(0));
            let keys: Vec<_> = heap.neighbours(KEY).skip(40).take(neighbours).collect();
            heap.with_writer(OTHER, |writer| keys.iter().for_each(|key| _ = set(writer, key, key)));
            let is_the_step = move |_| steps.replace(steps.get() + 1) == step;
            let their_keys = keys.clone();
            let with_new_values = move |others: &mut Others<'_>| {
                let rewrite = |writer: &Writer<'_>| {
                    their_keys.iter().for_each(|key| _ = set(writer, key, b"new"))
                };
                others.heap.with_writer(OTHER, rewrite);
                meanwhile(others);
            };
            if !overtake(&heap, &store(b"100"), is_the_step, with_new_values) {
                break;
            }
            assert!(keys.iter().all(|key| heap.value(key) == Some(b"new".to_vec())));
        }
    }
}

/// All records have one size, so without its pin the key would come to lie at the same offset again.
#[test]
fn an_offset_that_a_sleeper_expects_does_not_come_back() {
    let value = |number: usize| format!("{number:<2000}").into_bytes();
    for point in [Point::OldRecordCharged, Point::IntentAnnounced, Point::SwapPermitted] {
        let heap = small_heap(Shape::default());
        heap.with_writer(OTHER, |writer| {
            set(writer, KEY, &value(0));
            (0..100).for_each(|_| _ = set(writer, b"elsewhere", &value(0)));
        });
        let expected = heap.offset_of(KEY);
        let come_back = move |others: &mut Others<'_>| {
            for number in 1..4000 {
                others.call(store(&value(number)));
                if others.heap.offset_of(KEY) == expected {
                    assert_eq!(point, Point::OldRecordCharged, "the segment was reused");
                    return;
                }
            }
            assert_ne!(point, Point::OldRecordCharged, "this test shows nothing");
        };
        assert!(overtake(
            &heap,
            &Call::Store(Mode::Append, b"!".into()),
            move |at| at == point,
            come_back
        ));
    }
}

/// The record's place is freed before the intent can pin it, and reused while the sleeper is overtaken.
#[test]
fn nor_is_it_fooled_by_one_that_was_freed_before_it_announced() {
    let (heap, value) =
        (small_heap(Shape::default()), |number| format!("{number:<2000}").into_bytes());
    heap.with_writer(OTHER, |writer| {
        set(writer, KEY, &value(0));
        (0..40).for_each(|_| _ = set(writer, b"elsewhere", &value(0)));
    });
    let (expected, cleaned_heap) = (heap.offset_of(KEY), heap.clone());
    let is_the_step = move |point| {
        if point == Point::OldRecordCharged {
            cleaned_heap.with_writer(OTHER, |writer| writer.shed(false).unwrap());
            assert_ne!(cleaned_heap.offset_of(KEY), expected);
        }
        point == Point::CounterRaised
    };
    let come_back = move |others: &mut Others<'_>| {
        let is_back = |number| {
            others.call(store(&value(number)));
            others.heap.offset_of(KEY) == expected
        };
        assert!((1..100).any(is_back), "this test shows nothing");
    };
    assert!(overtake(&heap, &Call::Store(Mode::Append, b"!".into()), is_the_step, come_back));
}

/// The sleeper works out a summary word that forgets a deleted entry, which then comes back.
#[test]
fn a_sleeper_does_not_hide_later_entries() {
    let heap = Rc::new(Heap::without_eviction(8));
    let keys: Vec<_> = heap.neighbours(KEY).take(260).collect();
    let (present, absent) = keys.split_at(200);
    let delete =
        |key: &[u8]| heap.with_writer(OTHER, |writer| writer.delete(key, None).unwrap().unwrap());
    heap.with_writer(OTHER, |writer| present.iter().for_each(|key| _ = set(writer, key, b"")));
    for (old, new) in present.iter().flat_map(|old| absent.iter().map(move |new| (old, new))) {
        delete(old);
        let (other_heap, their_key, mut is_back) = (heap.clone(), old.clone(), false);
        let hook = move |point| {
            if is_back {
                assert!(other_heap.offset_of(&their_key).is_some(), "it is hidden at {point:?}");
            } else if point == Point::SwapPermitted {
                other_heap.with_writer(OTHER, |writer| set(writer, &their_key, b""));
                is_back = true;
            }
        };
        with_hook(hook, || heap.with_writer(SLEEPER, |writer| set(writer, new, b"")));
        delete(new);
        assert!(heap.offset_of(old).is_some());
    }
    heap.assert_sound();
}

#[test]
fn the_one_who_takes_over_can_be_overtaken_too() {
    for start in [Call::Delete, store(b"10")] {
        let heap = small_heap(Shape::default());
        for step in 0..25 {
            heap.with_writer(OTHER, |writer| start.run(writer));
            let initial = Arithmetic {
                delta: 1,
                initial: Some((11, Expiry::Never)),
                ..Arithmetic::default()
            };
            let incr = move |heap: &Heap, owner| {
                heap.with_writer(owner, |writer| writer.count(KEY, &initial))
                    .unwrap()
                    .unwrap()
                    .value
            };
            let results = Rc::new(RefCell::new(Vec::new()));
            let (second_heap, second_results) = (heap.clone(), results.clone());
            let second = move |point| {
                if point != Point::SwapPermitted || !second_results.borrow().is_empty() {
                    return;
                }
                let (heap, results, mut steps) = (second_heap.clone(), second_results.clone(), 0..);
                let third = move |_| {
                    if steps.next() == Some(step) {
                        results.borrow_mut().push(incr(&heap, 3));
                    }
                };
                let number = with_hook(third, || incr(&second_heap, 2));
                second_results.borrow_mut().push(number);
            };
            let first = with_hook(second, || incr(&heap, 1));
            let mut results = results.take();
            results.push(first);
            results.sort();
            assert!(
                results.iter().copied().eq(11..11 + results.len() as u64),
                "{step}: {results:?}"
            );
            assert_eq!(heap.value(KEY), results.last().map(|last| last.to_string().into()));
        }
        heap.assert_sound();
    }
}

#[test]
fn a_stopped_cleaner_undoes_no_write_and_keeps_no_table_from_growing() {
    for step in (0..400).step_by(3) {
        let heap = small_heap(Shape::default());
        let keys: Rc<Vec<_>> = Rc::new(heap.neighbours(KEY).take(80).collect());
        heap.with_writer(OTHER, |writer| {
            for (number, neighbour) in keys[..20].iter().enumerate() {
                set(writer, neighbour, &pattern(number, [10, 5000][number % 2]));
                (0..2).for_each(|_| _ = set(writer, &key(1 << 30), &[0; 3000]));
            }
        });
        let (other_heap, other_keys, mut steps) = (heap.clone(), keys.clone(), 0..);
        let meanwhile = move |heap: &Heap, keys: &[Vec<u8>]| {
            heap.with_writer(OTHER, |writer| {
                keys[..6].iter().for_each(|key| _ = writer.delete(key, None).unwrap());
                keys[14..].iter().for_each(|key| _ = set(writer, key, key));
            });
            Others { heap, calls: Vec::new() }.wrap_the_log();
        };
        let hook = move |_| {
            if steps.next() == Some(step) {
                meanwhile(&other_heap, &other_keys);
            }
        };
        with_hook(hook, || {
            heap.with_writer(SLEEPER, |writer| (0..4).for_each(|_| _ = writer.shed(false).unwrap()))
        });
        if heap.value(&keys[79]).is_none() {
            assert!(step > 100, "the cleaner had nothing to do");
            break;
        }
        for (number, key) in keys.iter().enumerate() {
            let expected = match number {
                ..6 => None,
                6..14 => Some(pattern(number, [10, 5000][number % 2])),
                _ => Some(key.clone()),
            };
            assert!(heap.value(key) == expected, "step {step}, key {number}");
        }
        heap.assert_sound();
    }
}
