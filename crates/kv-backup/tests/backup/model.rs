//! A plain map that remembers, for each key, every state since the last acknowledged sync.

use kv_store::testing::{Heap, MIB, caller, key, pattern};
use kv_store::{Error, Expiry, SCRATCH_BYTES, Shape, Write};
use rand::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    number: u32,
    len: usize,
    expires: u32,
}

#[derive(Clone)]
pub struct Model {
    /// The newest last.
    histories: Vec<Vec<Option<Version>>>,
    largest_value: usize,
    writes: u32,
}

pub fn journaled_heap(evict: bool, id: u64) -> Heap {
    Heap::new(Shape { heap_bytes: 8 * MIB, journaled: true, ..Shape::default() }, evict, id)
}

fn state_in(heap: &Heap, number: usize) -> Option<Version> {
    let (item, value) = heap.item(&key(number))?;
    assert!(value == pattern(item.flags as usize, item.len), "key {number} has a wrong value");
    Some(Version { number: item.flags, len: item.len, expires: item.expires })
}

fn unexpired(state: Option<Version>, now: u32) -> Option<Version> {
    state.filter(|version| version.expires == 0 || version.expires > now)
}

impl Model {
    pub fn new(keys: usize, largest_value: usize) -> Self {
        Self { histories: vec![vec![None]; keys], largest_value, writes: 0 }
    }

    /// One random write, unless the journal holds it back.
    pub fn write(&mut self, heap: &Heap, rng: &mut impl Rng) {
        let mut scratch = vec![0; SCRATCH_BYTES];
        let writer = heap.store.writer(&caller(1), &mut scratch).without_waiting();
        // Low numbers change often, so that the others are moved by cleaning.
        let range = rng.random_range(1..=self.histories.len());
        let (number, now) = (rng.random_range(0..range), heap.store.now());
        let expires = if rng.random_bool(0.7) { 0 } else { now + rng.random_range(1..20) };
        let (name, expiry, old) =
            (key(number), Expiry::from_stored(expires), self.newest(number, now));
        self.writes += 1;
        let new =
            Version { number: self.writes, len: rng.random_range(0..self.largest_value), expires };
        let result = match rng.random_range(0..1000) {
            0 => writer.flush(Expiry::Never).map(|()| {
                self.histories.iter_mut().for_each(|history| history.push(None));
                None
            }),
            1..150 => writer.delete(&name, None).map(|_| None),
            150..300 => {
                writer.touch(&name, expiry).map(|_| old.map(|old| Version { expires, ..old }))
            }
            300..305 => return heap.wait(1),
            _ => {
                let write = Write { flags: new.number, expiry, ..Write::default() };
                writer.set(&name, &pattern(new.number as usize, new.len), &write).map(|_| Some(new))
            }
        };
        match result {
            Ok(state) => self.histories[number].push(state),
            Err(Error::Backup(_) | Error::BackupBusy) => {}
            Err(error) => panic!("{error}"),
        }
        if heap.store.settings().evict {
            self.note_evictions(heap);
        }
    }

    pub fn note_evictions(&mut self, heap: &Heap) {
        for (number, history) in self.histories.iter_mut().enumerate() {
            if history.last() != Some(&None) && heap.store.reader(()).head(&key(number)) == Ok(None)
            {
                history.push(None);
            }
        }
    }

    fn newest(&self, number: usize, now: u32) -> Option<Version> {
        unexpired(*self.histories[number].last().unwrap(), now)
    }

    /// Where each key's history stands.
    pub fn mark(&self) -> Vec<usize> {
        self.histories.iter().map(|history| history.len() - 1).collect()
    }

    pub fn acknowledge(&mut self, mark: &[usize]) {
        self.histories.iter_mut().zip(mark).for_each(|(history, &at)| _ = history.drain(..at));
    }

    #[track_caller]
    pub fn assert_allows(&self, heap: &Heap) {
        let mut present = 0;
        for (number, history) in self.histories.iter().enumerate() {
            let found = state_in(heap, number);
            let is_it = |&state: &Option<Version>| unexpired(state, heap.store.now()) == found;
            assert!(history.iter().any(is_it), "key {number} is {found:?}, not one of {history:?}");
            present += u64::from(found.is_some());
        }
        assert_eq!(heap.count(kv_store::Counter::Items), present);
    }

    /// Goes on from what a restore has made of it.
    pub fn adopt(&mut self, heap: &Heap) {
        for (number, history) in self.histories.iter_mut().enumerate() {
            history.push(state_in(heap, number));
        }
    }
}
