//! Random calls with their times and results, and the sequential cache that must explain them.

use std::collections::BTreeMap;
use std::sync::atomic::{Ordering, fence};

use libkv_client::{Client, Error, Expiry, Item};
use nix::time::{ClockId, clock_gettime};
use porcupine_rs::{Model, Operation};
use rand::Rng;
use serde::{Deserialize, Serialize};

pub const KEYS: u32 = 300;
/// Long enough to be split into chunks.
const LONG_BYTES: usize = 9000;

/// A number that no other write stores. A long one cannot be counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Value {
    number: u64,
    long: bool,
}

/// A call and its result.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Call {
    Get(Option<Value>),
    Set(Value),
    Add(Value, bool),
    Replace(Value, bool),
    Swap { old: Value, new: Value, stored: bool },
    Delete(bool),
    Incr(Option<u64>),
    NotNumeric,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub key: u32,
    pub call: Call,
    pub began: i64,
    pub ended: i64,
}

impl Value {
    fn bytes(self) -> String {
        let digits = format!("{} ", self.number);
        digits.repeat(if self.long { LONG_BYTES / digits.len() } else { 1 })
    }

    fn of(item: &Item) -> Self {
        let text = std::str::from_utf8(&item.value).unwrap();
        let number = text.split(' ').next().unwrap().parse().unwrap();
        let value = Self { number, long: text.len() > LONG_BYTES / 2 };
        assert_eq!(value.bytes().trim_end(), text.trim_end(), "the value is torn");
        value
    }
}

fn now() -> i64 {
    fence(Ordering::SeqCst);
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).unwrap();
    time.tv_sec() * 1_000_000_000 + time.tv_nsec()
}

/// Most calls meet on a few keys. The others' items last until the cleaner moves them.
/// It ends early once `is_enough` says so.
pub fn record(
    client: &Client,
    calls: usize,
    is_enough: fn() -> bool,
    rng: &mut impl Rng,
) -> Result<Vec<Event>, Error> {
    let mut events = Vec::new();
    for _ in (0..calls).take_while(|_| !is_enough()) {
        let keys = if rng.random_ratio(3, 4) { 3 } else { KEYS };
        let key = rng.random_range(0..keys);
        let name = format!("history:{key}");
        let new = Value { number: rng.random::<u64>() >> 1, long: rng.random_ratio(1, 4) };
        let (bytes, began) = (new.bytes(), now());
        let read = |item: Option<Item>| Call::Get(item.as_ref().map(Value::of));
        let call = match rng.random_range(0..11) {
            0..3 => read(client.get(&name)?),
            3 => read(client.get_and_touch(&name, Expiry::In(rng.random_range(999..9999)))?),
            4 | 5 => client.set(&name, bytes).map(|()| Call::Set(new))?,
            6 => Call::Add(new, client.add(&name, bytes)?),
            7 => Call::Replace(new, client.replace(&name, bytes)?),
            8 => Call::Delete(client.delete(&name)?),
            9 => match client.incr(&name, 1) {
                Err(Error::NotNumeric) => Call::NotNumeric,
                result => Call::Incr(result?),
            },
            _ => match client.get(&name)? {
                Some(old) => {
                    let stored = client.cas(&name, bytes, old.meta.cas)?.is_stored();
                    Call::Swap { old: Value::of(&old), new, stored }
                }
                None => Call::Get(None),
            },
        };
        events.push(Event { key, call, began, ended: now() });
    }
    Ok(events)
}

#[derive(Clone)]
struct OneKey;

impl Model for OneKey {
    type State = Option<Value>;
    type Op = Call;
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(&state: &Self::State, &call: &Call) -> (bool, Self::State) {
        let store_if =
            |due: bool, stored, new| (due == stored, if due { Some(new) } else { state });
        match call {
            Call::Get(found) => (found == state, state),
            Call::Set(new) => (true, Some(new)),
            Call::Add(new, stored) => store_if(state.is_none(), stored, new),
            Call::Replace(new, stored) => store_if(state.is_some(), stored, new),
            Call::Swap { old, new, stored } => store_if(state == Some(old), stored, new),
            Call::Delete(found) => (found == state.is_some(), None),
            Call::Incr(result) => {
                let next = state.map(|old| Value { number: old.number + 1, ..old });
                (next == result.map(|number| Value { number, long: false }), next)
            }
            Call::NotNumeric => (state.is_some_and(|value| value.long), state),
        }
    }
}

/// Keys are independent, so each is checked by itself.
pub fn is_linearizable(events: &[Event]) -> bool {
    let mut by_key = BTreeMap::<_, Vec<Operation<OneKey>>>::new();
    for event in events {
        by_key.entry(event.key).or_default().push(Operation {
            client_id: None,
            call_time: event.began,
            return_time: event.ended,
            op: event.call,
            metadata: None,
        });
    }
    by_key.values().all(|operations| porcupine_rs::check_operations(operations))
}
