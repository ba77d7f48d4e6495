//! A workload whose right answers anyone can work out, whoever dies when.
//!
//! Each key has one writer, and goes through numbered versions whose values follow from the key
//! and the number. A shared file says which version was last begun, and which acknowledged.
//!
//! `tests/released/build` compiles this file against the released client too.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use kv_heap::{Access, Mapping, View, shared_struct};
use libkv_client::{Client, Error, Expiry, Stored, Write};
use rand::Rng;
use rapidhash::v3::rapidhash_v3;

use crate::pattern;

pub const WRITERS: usize = 4;
const KEYS_EACH: usize = 1024;
const KEYS: usize = WRITERS * KEYS_EACH;
const COUNTER_SHARE: usize = 16;

shared_struct! {
    struct Book[8 + 8 * WRITERS + 16 * KEYS] {
        /// Whether an item may vanish, because the cache evicts.
        lossy: AtomicU64,
        steps: [AtomicU64; WRITERS],
        begun: [AtomicU64; KEYS],
        acknowledged: [AtomicU64; KEYS],
    }
}

/// How a key gets to a version.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    Set,
    Swap,
    Append,
    Prepend,
    Touch,
    Delete,
    Count,
}

#[derive(Clone, Copy, Debug)]
struct Version {
    key: usize,
    number: u64,
}

impl Version {
    fn dice(self) -> u64 {
        rapidhash_v3([self.key as u64, self.number].map(u64::to_le_bytes).as_flattened())
    }

    fn change(self) -> Change {
        use Change::*;
        match self.number {
            0 => Delete,
            _ if self.key.is_multiple_of(COUNTER_SHARE) => Count,
            _ => [Set, Set, Set, Swap, Append, Prepend, Touch, Delete][self.dice() as usize % 8],
        }
    }

    /// Some are split into chunks, and a few are larger than a segment.
    fn bytes(self) -> Vec<u8> {
        let limit = match self.dice() >> 8 & 0xff {
            0 => 150_000,
            1..8 => 12_000,
            _ => 600,
        };
        pattern(self.dice(), (self.dice() >> 16) as usize % limit)
    }

    fn value(self) -> Option<Vec<u8>> {
        let before = || Self { number: self.number - 1, ..self }.value();
        match self.change() {
            Change::Set | Change::Swap => Some(self.bytes()),
            Change::Append => Some([before()?, self.bytes()].concat()),
            Change::Prepend => Some([self.bytes(), before()?].concat()),
            Change::Touch => before(),
            Change::Delete => None,
            Change::Count => Some(self.number.to_string().into()),
        }
    }

    fn apply(self, client: &Client) -> Result<(), Error> {
        let key = name(self.key);
        match self.change() {
            Change::Set => client.set(key, self.bytes()),
            Change::Swap => {
                let how =
                    client.get(&key)?.map_or(Write::add(), |old| Write::set().cas(old.meta.cas));
                match client.store(&key, self.bytes(), how)? {
                    Stored::Yes(_) | Stored::NotFound => Ok(()),
                    refused => panic!("{self:?}: {refused:?}, though nobody else writes it"),
                }
            }
            Change::Append => client.append(key, self.bytes()).map(drop),
            Change::Prepend => client.prepend(key, self.bytes()).map(drop),
            Change::Touch => {
                client.touch(key, Expiry::In(9999 + self.dice() as u8 as u32)).map(drop)
            }
            Change::Delete => client.delete(key).map(drop),
            Change::Count => client.incr_or(key, 1, self.number, Expiry::Never).map(drop),
        }
    }
}

fn name(key: usize) -> String {
    format!("ledger:{key}")
}

pub struct Ledger(View<Book>);

impl Ledger {
    pub fn create(path: &Path, lossy: bool) -> Self {
        File::create(path).and_then(|file| file.set_len(size_of::<Book>() as u64)).unwrap();
        let ledger = Self::open(path);
        ledger.0.lossy.store(lossy.into(), SeqCst);
        ledger
    }

    pub fn open(path: &Path) -> Self {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let mapping = Mapping::new(file.as_fd(), size_of::<Book>(), Access::ReadWrite).unwrap();
        Self(View::one(&mapping, 0))
    }

    /// How many writes of each writer have been acknowledged.
    pub fn steps(&self) -> [u64; WRITERS] {
        self.0.steps.each_ref().map(|steps| steps.load(SeqCst))
    }

    /// Checks one key of any writer, and changes one of this writer's. Low numbers change more
    /// often, so that the others last until the cleaner moves them.
    pub fn step(&self, client: &Client, writer: usize, rng: &mut impl Rng) {
        self.verify(client, rng.random_range(0..KEYS));
        let range = rng.random_range(1..=KEYS_EACH);
        let key = writer * KEYS_EACH + rng.random_range(0..range);
        // If our predecessor died in a write, this finds out whether it took effect.
        let number = self.verify(client, key);
        self.0.acknowledged[key].store(number, SeqCst);
        self.0.begun[key].store(number + 1, SeqCst);
        match (Version { key, number: number + 1 }).apply(client) {
            Ok(()) => {
                self.0.acknowledged[key].store(number + 1, SeqCst);
                self.0.steps[writer].fetch_add(1, SeqCst);
            }
            // Others are stopped or dead. The call must have had no effect.
            Err(
                Error::LockTimeout(_)
                | Error::OutOfMemory
                | Error::Backup { .. }
                | Error::NoBookkeeper { .. },
            ) => _ = self.verify_among(client, key, number, || number),
            // The next step on this key finds out whether it took effect.
            Err(Error::Interrupted) => {}
            Err(error) => panic!("key {key}: {error}"),
        }
    }

    pub fn verify_all(&self, client: &Client) {
        (0..KEYS).for_each(|key| _ = self.verify(client, key));
    }

    /// Returns the version that the cache has.
    fn verify(&self, client: &Client, key: usize) -> u64 {
        let oldest = self.0.acknowledged[key].load(SeqCst);
        self.verify_among(client, key, oldest, || self.0.begun[key].load(SeqCst))
    }

    fn verify_among(
        &self,
        client: &Client,
        key: usize,
        oldest: u64,
        newest: impl Fn() -> u64,
    ) -> u64 {
        let found = client.get(name(key)).unwrap().map(|item| item.value);
        let newest = newest();
        let number = (oldest..=newest).find(|&number| Version { key, number }.value() == found);
        let evicted = found.is_none() && self.0.lossy.load(SeqCst) != 0;
        number.or(evicted.then_some(oldest)).unwrap_or_else(|| {
            let len = found.map(|value| value.len());
            panic!("key {key} has {len:?} bytes, and is none of the versions {oldest} to {newest}")
        })
    }
}
