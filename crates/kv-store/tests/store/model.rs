//! Random calls, held to a plain map, while another owner cleans in the middle of them.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use kv_store::crash::{Point, with_hook};
use kv_store::{
    Arithmetic, Counter, Declined, Direction, Error, Expiry, KeyBatch, KeyCursor, KeyList, Listed,
    Mode, PlaceholderId, Write, Writer,
};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use kv_store::testing::{Heap, MIB, key, pattern, set};

const KEYS: usize = 24;

#[derive(Clone, Debug)]
enum Call {
    Write {
        key: usize,
        mode: Mode,
        len: usize,
        flags: u32,
        ttl: u32,
        token: Option<bool>,
    },
    Number {
        key: usize,
        value: u64,
    },
    Count {
        key: usize,
        up: bool,
        delta: u64,
        initial: Option<u64>,
    },
    Delete {
        key: usize,
    },
    /// With this key as the prefix.
    DeletePrefix {
        key: usize,
    },
    Touch {
        key: usize,
        ttl: u32,
        and_get: bool,
    },
    Begin {
        key: usize,
    },
    /// Ends one of the computations that have begun, with a value of this length or with none.
    End {
        nth: usize,
        len: Option<usize>,
        ttl: u32,
    },
    Cancel {
        key: usize,
    },
    DeleteBatch {
        keys: Vec<usize>,
    },
    Flush {
        delay: u32,
    },
    Wait {
        seconds: u32,
    },
    /// Grows the index and churns the log with other keys, then deletes them.
    Crowd {
        count: usize,
        len: usize,
    },
    Settle,
}

fn call() -> impl Strategy<Value = Call> {
    let key = || 0..KEYS;
    let ttl = || prop_oneof![3 => Just(0), 1 => 1..20u32];
    let len = prop_oneof![8 => 0..200usize, 3 => 3900..4200usize, 2 => 0..150_000usize];
    let modes = [Mode::Set, Mode::Set, Mode::Add, Mode::Replace, Mode::Append, Mode::Prepend];
    let flags = prop_oneof![Just(0), any::<u32>()];
    let number = || prop_oneof![0..100u64, u64::MAX - 100..=u64::MAX];
    let write = (
        key(),
        prop::sample::select(modes.to_vec()),
        len.clone(),
        flags,
        ttl(),
        prop::option::weighted(0.2, any::<bool>()),
    );
    prop_oneof![
        40 => write.prop_map(|(key, mode, len, flags, ttl, token)| Call::Write { key, mode, len, flags, ttl, token }),
        5 => (key(), number()).prop_map(|(key, value)| Call::Number { key, value }),
        10 => (key(), any::<bool>(), number(), prop::option::of(number()))
            .prop_map(|(key, up, delta, initial)| Call::Count { key, up, delta, initial }),
        8 => key().prop_map(|key| Call::Delete { key }),
        2 => (0..3usize).prop_map(|key| Call::DeletePrefix { key }),
        8 => (key(), ttl(), any::<bool>()).prop_map(|(key, ttl, and_get)| Call::Touch { key, ttl, and_get }),
        // On few keys, so that computations overlap.
        12 => (0..KEYS / 4).prop_map(|key| Call::Begin { key }),
        4 => (0..9usize, prop::option::weighted(0.6, len), ttl()).prop_map(|(nth, len, ttl)| Call::End { nth, len, ttl }),
        2 => key().prop_map(|key| Call::Cancel { key }),
        4 => prop::collection::vec(key(), 0..8).prop_map(|keys| Call::DeleteBatch { keys }),
        1 => (0..6u32).prop_map(|delay| Call::Flush { delay }),
        5 => (1..6u32).prop_map(|seconds| Call::Wait { seconds }),
        3 => (1..12_000usize, 0..150usize).prop_map(|(count, len)| Call::Crowd { count, len }),
        2 => Just(Call::Settle),
    ]
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Stored {
    value: Vec<u8>,
    flags: u32,
    expires: u32,
    cas: u64,
}

struct Computation {
    key: Vec<u8>,
    id: PlaceholderId,
    /// Whether its key is as it was when it began.
    is_current: bool,
}

struct Model<'a, 'w> {
    heap: &'a Heap,
    writer: &'a Writer<'w>,
    items: BTreeMap<Vec<u8>, Stored>,
    flush_at: Option<u32>,
    computations: Vec<Computation>,
    tokens: std::collections::HashSet<(Vec<u8>, u64)>,
}

impl Model<'_, '_> {
    fn expiry(&self, ttl: u32) -> (Expiry, u32) {
        if ttl == 0 { (Expiry::Never, 0) } else { (Expiry::In(ttl), self.heap.store.now() + ttl) }
    }

    fn store(&mut self, key: Vec<u8>, stored: Stored) {
        assert!(self.tokens.insert((key.clone(), stored.cas)), "a cas token came back");
        self.outdate(&key);
        self.items.insert(key, stored);
    }

    fn outdate(&mut self, key: &[u8]) {
        self.computations.iter_mut().for_each(|it| it.is_current &= it.key != key);
    }

    fn apply(&mut self, call: &Call, seed: usize) {
        match *call {
            Call::Write { key: number, mode, len, flags, ttl, token } => {
                self.write(key(number), mode, pattern(seed, len), flags, ttl, token);
            }
            Call::Number { key: number, value } => {
                self.write(key(number), Mode::Set, value.to_string().into_bytes(), 9, 0, None);
            }
            Call::Count { key: number, up, delta, initial } => {
                self.count(key(number), up, delta, initial)
            }
            Call::Delete { key: number } => {
                let expected = self.items.remove(&key(number)).map(drop).ok_or(Declined::NotFound);
                assert_eq!(self.writer.delete(&key(number), None).unwrap(), expected);
                self.outdate(&key(number));
            }
            Call::DeleteBatch { ref keys } => {
                let mut batch = KeyBatch::default();
                assert!(keys.iter().all(|&number| batch.push(&key(number))));
                let present = keys.iter().filter_map(|&number| self.items.remove(&key(number)));
                assert_eq!(present.count() as u64, self.delete_batch(&batch));
                keys.iter().for_each(|&number| self.outdate(&key(number)));
            }
            Call::Begin { key: number } => self.begin(key(number)),
            Call::End { nth, len, ttl } => self.end(nth, len.map(|len| pattern(seed, len)), ttl),
            Call::Cancel { key: number } => {
                self.writer.cancel_computations(&key(number)).unwrap();
                self.outdate(&key(number));
            }
            Call::DeletePrefix { key: number } => self.delete_prefix(&key(number)),
            Call::Touch { key: number, ttl, and_get } => self.touch(key(number), ttl, and_get),
            Call::Flush { delay } => {
                self.writer.flush(self.expiry(delay).0).unwrap();
                self.flush_at = Some(self.heap.store.now() + delay);
            }
            Call::Wait { seconds } => self.heap.wait(seconds),
            Call::Crowd { count, len } => {
                let (crowd, value) = (KEYS..KEYS + count, pattern(seed, len));
                crowd.clone().for_each(|number| _ = set(self.writer, &key(number), &value));
                crowd.for_each(|number| self.writer.delete(&key(number), None).unwrap().unwrap());
            }
            Call::Settle => self.heap.settle(),
        }
        let now = self.heap.store.now();
        let flushed = self.flush_at.take_if(|when| *when <= now).is_some();
        self.items.retain(|_, item| !flushed && (item.expires == 0 || item.expires > now));
        self.computations.iter_mut().for_each(|it| it.is_current &= !flushed);
    }

    fn begin(&mut self, key: Vec<u8>) {
        let outcome = self.writer.begin_computation(&key).unwrap();
        assert_eq!(outcome.err(), self.items.contains_key(&key).then_some(Declined::NotStored));
        self.computations.extend(outcome.map(|id| Computation { key, id, is_current: true }));
    }

    fn end(&mut self, nth: usize, value: Option<Vec<u8>>, ttl: u32) {
        if self.computations.is_empty() {
            return;
        }
        let Computation { key, id, is_current } =
            self.computations.remove(nth % self.computations.len());
        let declined = (!is_current).then_some(Declined::NotStored);
        let Some(value) = value else {
            return assert_eq!(self.writer.abandon_computation(&key, id).unwrap().err(), declined);
        };
        let (expiry, expires) = self.expiry(ttl);
        let outcome = self.writer.finish_computation(&key, id, &value, 3, expiry).unwrap();
        assert_eq!(outcome.err(), declined);
        if let Ok(item) = outcome {
            self.store(key, Stored { value, flags: 3, expires, cas: item.cas });
        }
    }

    /// Returns how many items that removed.
    fn delete_batch(&self, batch: &KeyBatch) -> u64 {
        let (mut rest, mut deleted) = (batch.as_bytes(), 0);
        while !rest.is_empty() {
            let progress = self.writer.delete_batch(rest).unwrap();
            (rest, deleted) = (&rest[progress.bytes..], deleted + progress.deleted);
        }
        deleted
    }

    fn write(
        &mut self,
        key: Vec<u8>,
        mode: Mode,
        value: Vec<u8>,
        flags: u32,
        ttl: u32,
        token: Option<bool>,
    ) {
        let old = self.items.get(&key).cloned();
        let cas = token.map(|right| old.as_ref().map_or(5, |old| old.cas + u64::from(!right)));
        let (expiry, expires) = self.expiry(ttl);
        let outcome =
            self.writer.set(&key, &value, &Write { mode, flags, expiry, cas, ..Write::default() });
        let expected = match (mode, old) {
            (Mode::Add, Some(_)) | (Mode::Append | Mode::Prepend, None) => Err(Declined::NotStored),
            (Mode::Set | Mode::Replace, None) if token.is_some() => Err(Declined::NotFound),
            (Mode::Replace, None) => Err(Declined::NotStored),
            (_, Some(_)) if token == Some(false) => Err(Declined::Changed),
            (Mode::Append, Some(old)) => {
                Ok(Stored { value: [&old.value[..], &value].concat(), ..old })
            }
            (Mode::Prepend, Some(old)) => {
                Ok(Stored { value: [&value[..], &old.value].concat(), ..old })
            }
            _ => Ok(Stored { value, flags, expires, cas: 0 }),
        };
        match expected {
            Ok(new) if new.value.len() > MIB => {
                assert!(matches!(outcome, Err(Error::ValueTooLarge { .. })))
            }
            Ok(new) => self.store(key, Stored { cas: outcome.unwrap().unwrap().cas, ..new }),
            Err(declined) => assert_eq!(outcome.unwrap(), Err(declined)),
        }
    }

    fn count(&mut self, key: Vec<u8>, up: bool, delta: u64, initial: Option<u64>) {
        let old = self.items.get(&key).cloned();
        let direction = if up { Direction::Up } else { Direction::Down };
        let initial_item = initial.map(|value| (value, Expiry::Never));
        let arithmetic =
            Arithmetic { direction, delta, initial: initial_item, ..Arithmetic::default() };
        let outcome = self.writer.count(&key, &arithmetic).unwrap();
        let number = |old: &Stored| str::from_utf8(&old.value).ok()?.parse::<u64>().ok();
        let expected = match old.as_ref().map(number) {
            None => initial.ok_or(Declined::NotFound),
            Some(Some(number)) if up => Ok(number.wrapping_add(delta)),
            Some(Some(number)) => Ok(number.saturating_sub(delta)),
            // Digits and then a blank are a number, which the unit test of the parser covers.
            Some(None)
                if outcome.is_ok()
                    && old.as_ref().unwrap().value.iter().any(u8::is_ascii_digit) =>
            {
                outcome.map(|counted| counted.value)
            }
            Some(None) => Err(Declined::NotNumeric),
        };
        assert_eq!(outcome.map(|counted| counted.value), expected);
        if let Ok(counted) = outcome {
            let value = counted.value.to_string().into_bytes();
            self.store(key, Stored { value, cas: counted.item.cas, ..old.unwrap_or_default() });
        }
    }

    fn delete_prefix(&mut self, prefix: &[u8]) {
        let (mut cursor, mut list) = (KeyCursor::default(), KeyList::default());
        let (reader, mut batch) = (self.heap.store.reader(()), KeyBatch::default());
        loop {
            match reader.list_next_with_prefix(prefix, &mut cursor, &mut list).unwrap() {
                Listed::Keys => assert!(list.iter().all(|(key, _)| batch.push(key))),
                Listed::NeedsRoom => list.grow(),
                Listed::End | Listed::OtherHeap => break,
            }
        }
        let (deleted, before) = (self.delete_batch(&batch), self.items.len());
        self.items.retain(|key, _| !key.starts_with(prefix));
        self.computations.iter_mut().for_each(|it| it.is_current &= !it.key.starts_with(prefix));
        assert_eq!(deleted, (before - self.items.len()) as u64);
        // A guarded client may send a batch that ends within a key.
        assert!(matches!(self.writer.delete_batch(b"\x09key:1"), Err(Error::KeyLength(_))));
    }

    fn touch(&mut self, key: Vec<u8>, ttl: u32, and_get: bool) {
        let (expiry, expires) = self.expiry(ttl);
        let expected = self.items.get_mut(&key);
        let touched = if and_get {
            let mut out = vec![0; expected.as_ref().map_or(0, |item| item.value.len())];
            let touched = self.writer.get_and_touch(&key, expiry, &mut out);
            assert!(expected.as_ref().is_none_or(|item| item.value == out));
            touched
        } else {
            self.writer.touch(&key, expiry)
        };
        assert_eq!(touched.unwrap().is_some(), expected.is_some());
        expected.into_iter().for_each(|item| item.expires = expires);
    }

    fn compare(&self) {
        for key in (0..KEYS).map(key) {
            let found = self.heap.item(&key).map(|(item, value)| Stored {
                value,
                flags: item.flags,
                expires: item.expires,
                cas: item.cas,
            });
            assert!(found.as_ref() == self.items.get(&key), "{} differs", key.escape_ascii());
        }
    }
}

fn run(calls: &[Call], meddle_every: usize) -> u64 {
    let heap = Rc::new(Heap::without_eviction(8));
    let (other, steps) = (heap.clone(), Cell::new(0usize));
    let meddle = move |point| {
        steps.set(steps.get() + 1);
        let rare =
            !matches!(point, Point::HazardAnnounced | Point::SurvivorCopied | Point::SurvivorMoved);
        if steps.get() % meddle_every == 0 && (rare || steps.get() % 7 == 0) {
            other.with_writer(2, |writer| writer.clean().unwrap());
        }
    };
    heap.with_writer(1, |writer| {
        let mut model = Model {
            heap: &heap,
            writer,
            items: BTreeMap::new(),
            flush_at: None,
            computations: Vec::new(),
            tokens: Default::default(),
        };
        with_hook(meddle, || {
            for (seed, call) in calls.iter().enumerate() {
                model.apply(call, seed);
                model.compare();
            }
        });
        assert!(heap.keys().iter().eq(model.items.keys()));
    });
    heap.assert_sound();
    heap.count(Counter::SegmentsCleaned)
}

#[test]
fn the_store_agrees_with_a_map() {
    let seed = std::env::var("KV_SEED").map_or(1, |seed| seed.parse().unwrap());
    let config = Config {
        cases: 40,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_time: 30_000,
        ..Config::default()
    };
    let cleaned = Cell::new(0);
    proptest!(config, |(calls in prop::collection::vec(call(), 1..600), meddle_every in 97..5000usize)| {
        cleaned.set(cleaned.get() + run(&calls, meddle_every));
    });
    assert!(cleaned.get() > 1000, "only {} segments were cleaned", cleaned.get());
}
