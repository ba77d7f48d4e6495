//! Timing one cache.

use std::collections::HashSet;
use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use rand::rngs::SmallRng;

use super::contenders::Kind;
use super::system_calls::SystemCalls;
use super::{COUNTERS, Case, ITEM_OVERHEAD};
use crate::peers::Cache;
use crate::summary::Summary;
use crate::workload::{Key, key, skewed};

pub const CALLS: [Call; 6] =
    [Call::Get, Call::Miss, Call::GetMany, Call::Set, Call::Delete, Call::Incr];
const BATCH_KEYS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Get,
    Miss,
    GetMany,
    Set,
    Delete,
    Incr,
}

impl Call {
    pub fn name(self) -> &'static str {
        ["get", "miss", "get of 32", "set", "delete", "incr"][self as usize]
    }
}

pub struct Contender {
    pub kind: Kind,
    cache: Box<dyn Cache>,
    case: Case,
    value: Vec<u8>,
    out: Vec<u8>,
    /// By call, and then by round.
    pub means: [Vec<f64>; CALLS.len()],
    pub singles: [Histogram<u64>; CALLS.len()],
}

impl Contender {
    pub fn new(kind: Kind, cache: Box<dyn Cache>, case: Case) -> Self {
        let singles =
            CALLS.map(|_| Histogram::new_with_max(1 << 32, 3).expect("the bounds are valid"));
        let value = vec![b'v'; case.value_bytes];
        Self { kind, cache, case, out: value.clone(), value, means: Default::default(), singles }
    }

    pub fn mean(&self, call: Call) -> Summary {
        Summary::of(self.means[call as usize].clone())
    }

    /// A log is written until it has wrapped, so that sets are measured with its cleaner at work.
    pub fn prepare(&mut self, rng: &mut SmallRng) -> Result<()> {
        if self.kind == Kind::Libkv || !self.kind.is_libkv() {
            self.fill()?;
        }
        if matches!(self.kind, Kind::Libkv | Kind::Segcache) {
            let sets =
                (self.case.heap_mib() << 20) / (self.case.value_bytes + ITEM_OVERHEAD) * 3 / 2;
            skewed(self.case.keys, rng)
                .take(sets)
                .try_for_each(|number| self.cache.set(&key(b"item", number), &self.value))?;
        }
        Ok(())
    }

    fn fill(&mut self) -> Result<()> {
        let mut keys = (0..self.case.keys).map(|number| key(b"item", number));
        match self.kind {
            Kind::Segcache => {
                keys.try_for_each(|key| match self.cache.get(&key, &mut self.out)? {
                    None => self.cache.set(&key, &self.value),
                    Some(_) => Ok(()),
                })
            }
            _ => keys.try_for_each(|key| self.cache.set(&key, &self.value)),
        }
    }

    /// The keys are drawn afresh each time, or one run would warm the CPU's cache for the next.
    fn sequence(&self, call: Call, rng: &mut SmallRng) -> Vec<Key> {
        let writes = matches!(call, Call::Set | Call::Delete | Call::Incr);
        let calls = self.case.keys.clamp(100_000, 1_000_000) / self.kind.share_of_calls(writes);
        let (prefix, keys) = match call {
            Call::Incr => (b"hits", COUNTERS),
            Call::Miss => (b"none", self.case.keys),
            _ => (b"item", self.case.keys),
        };
        let mut seen = HashSet::new();
        let numbers = skewed(keys, rng)
            .take(calls)
            .filter(|&number| call != Call::Delete || seen.insert(number));
        numbers.map(|number| key(prefix, number)).collect()
    }

    pub fn time(&mut self, call: Call, also_singly: bool, rng: &mut SmallRng) -> Result<()> {
        // It evicts where others compact, and a miss would be cheaper than a hit.
        if self.kind == Kind::Segcache && matches!(call, Call::Get | Call::Delete) {
            self.fill()?;
        } else if call == Call::Incr {
            (0..COUNTERS).try_for_each(|number| self.cache.set_counter(&key(b"hits", number)))?;
        }
        let keys = self.sequence(call, rng);
        let began = Instant::now();
        let expected = self.perform(call, &keys)?;
        self.means[call as usize].push(began.elapsed().as_nanos() as f64 / keys.len() as f64);
        let least = if self.kind.is_libkv() { keys.len() } else { keys.len() / 2 };
        ensure!(
            expected >= least,
            "{}: only {expected} of {} {call:?} calls went as they should",
            self.kind.name(),
            keys.len()
        );
        ensure!(self.out[..self.value.len()] == self.value, "a value came back wrong");
        self.undo(call, &keys)?;
        if also_singly {
            let keys = self.sequence(call, rng);
            let keys = &keys[..keys.len().div_ceil(4)];
            for keys in keys.chunks(if call == Call::GetMany { BATCH_KEYS } else { 1 }) {
                let began = Instant::now();
                self.perform(call, keys)?;
                self.singles[call as usize]
                    .saturating_record(began.elapsed().as_nanos() as u64 / keys.len() as u64);
            }
            self.undo(call, keys)?;
        }
        Ok(())
    }

    /// How many system calls this thread makes for 1,000 keys.
    pub fn count_system_calls(&mut self, call: Call, rng: &mut SmallRng) -> Result<f64> {
        let (keys, counter) = (self.sequence(call, rng), SystemCalls::of_this_thread()?);
        let before = counter.so_far()?;
        self.perform(call, &keys)?;
        let made = counter.so_far()? - before - 1;
        self.undo(call, &keys)?;
        Ok(1e3 * made as f64 / keys.len() as f64)
    }

    fn undo(&mut self, call: Call, keys: &[Key]) -> Result<()> {
        keys.iter()
            .filter(|_| call == Call::Delete)
            .try_for_each(|key| self.cache.set(key, &self.value))
    }

    /// Returns for how many keys the call went as it should.
    fn perform(&mut self, call: Call, keys: &[Key]) -> Result<usize> {
        fn count(keys: &[Key], mut call: impl FnMut(&Key) -> Result<bool>) -> Result<usize> {
            keys.iter().try_fold(0, |sum, key| Ok(sum + usize::from(call(key)?)))
        }
        let (cache, value, out) = (&mut *self.cache, &self.value[..], black_box(&mut self.out));
        match call {
            Call::Get => count(keys, |key| Ok(cache.get(key, out)? == Some(value.len()))),
            Call::Miss => count(keys, |key| Ok(cache.get(key, out)?.is_none())),
            Call::GetMany => keys.chunks(BATCH_KEYS).map(|keys| cache.get_many(keys, out)).sum(),
            Call::Set => count(keys, |key| cache.set(key, value).map(|()| true)),
            Call::Delete => count(keys, |key| cache.delete(key)),
            Call::Incr => count(keys, |key| cache.incr(key)),
        }
    }
}
