//! What a full cache costs its callers when they do the cleaning, beside one with a bookkeeper.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use indicatif::ProgressIterator;
use libkv_client::{Client, Expiry, Options, Write};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::plot::Plots;
use crate::server::{Bookkeeper, scratch_dir};
use crate::summary::Summary;
use crate::table::{Cell, Table};
use crate::workload::{Key, key, skewed};

const ROUNDS: usize = 5;
const CALLS: usize = 1_000_000;
const VALUE: [u8; 128] = [b'v'; 128];
/// About what an item takes in the heap.
const ITEM_BYTES: usize = 180;

#[derive(Clone, Copy)]
enum Load {
    /// Each set evicts an item.
    NewKeys,
    /// The same, and each item has from 1 to 60 seconds.
    Expiring,
    /// Zipf's distribution over as many keys as fill half the heap, so cleaning compacts.
    Overwrites,
}

/// One cache, and the sets that it has had.
struct Side {
    cache: Client,
    load: Load,
    keys_that_fit: usize,
    written: usize,
    rng: SmallRng,
}

/// In nanoseconds.
struct Round {
    set: f64,
    get: f64,
    tail: [f64; 2],
}

pub fn run(plots: &Plots) -> Result<()> {
    let mut table = Table::new(
        format!(
            "A full cache of 128-byte values with no bookkeeper: the median of {ROUNDS} rounds. The \
             targets are 150% for a set, and 100 microseconds at p99.9."
        ),
        ["set, ns", "% of with one", "get, % of with one", "set p99.9, us", "set p99.99, us"],
    );
    let loads = [
        ("new keys", Load::NewKeys),
        ("expiring", Load::Expiring),
        ("overwrites", Load::Overwrites),
    ];
    for mib in [64, 512] {
        for (name, load) in loads.into_iter().progress() {
            table.add(format!("{mib} MiB, {name}"), compare(mib, load)?);
        }
    }
    table.publish("standalone", plots)
}

fn compare(mib: usize, load: Load) -> Result<[Cell; 5]> {
    let (bookkeeper, folder) = (Bookkeeper::start(mib, &[])?, scratch_dir()?);
    let alone = Options::new().dir(&folder).create((mib as u64) << 20).attach()?;
    let (mut alone, mut kept) =
        (Side::full(alone, mib, load)?, Side::full(bookkeeper.attach()?, mib, load)?);
    let rounds =
        (0..ROUNDS).map(|_| Ok((alone.round()?, kept.round()?))).collect::<Result<Vec<_>>>()?;
    let spread = |figure: fn(&Round, &Round) -> f64| {
        Cell::Spread(Summary::of(rounds.iter().map(|(alone, kept)| figure(alone, kept)).collect()))
    };
    Ok([
        spread(|alone, _| alone.set),
        spread(|alone, kept| 100.0 * alone.set / kept.set),
        spread(|alone, kept| 100.0 * alone.get / kept.get),
        spread(|alone, _| alone.tail[0] / 1000.0),
        spread(|alone, _| alone.tail[1] / 1000.0),
    ])
}

impl Side {
    /// The log has wrapped.
    fn full(cache: Client, mib: usize, load: Load) -> Result<Self> {
        let (keys_that_fit, rng) = ((mib << 20) / ITEM_BYTES, SmallRng::seed_from_u64(1));
        let mut side = Self { cache, load, keys_that_fit, written: 0, rng };
        while side.written < 2 * keys_that_fit {
            side.draw().iter().try_for_each(|set| side.set(set))?;
        }
        Ok(side)
    }

    fn draw(&mut self) -> Vec<(Key, Expiry)> {
        let numbers: Vec<_> = match self.load {
            Load::Overwrites => skewed(self.keys_that_fit / 2, &mut self.rng).take(CALLS).collect(),
            _ => (self.written..).take(CALLS).collect(),
        };
        self.written += CALLS;
        let mut expiry = || match self.load {
            Load::Expiring => Expiry::In(self.rng.random_range(1..=60)),
            _ => Expiry::Never,
        };
        numbers.into_iter().map(|number| (key(b"item", number), expiry())).collect()
    }

    fn set(&self, &(key, expiry): &(Key, Expiry)) -> Result<()> {
        Ok(self.cache.store(key, VALUE, Write::set().expiry(expiry)).map(drop)?)
    }

    /// The tail comes from other sets than the mean, since timing each one makes it slower.
    fn round(&mut self) -> Result<Round> {
        let (sets, began) = (self.draw(), Instant::now());
        sets.iter().try_for_each(|set| self.set(set))?;
        let set = began.elapsed().as_nanos() as f64 / CALLS as f64;

        let (latest, mut out, began) = (&sets[CALLS / 10 * 9..], VALUE, Instant::now());
        latest
            .iter()
            .try_for_each(|(key, _)| self.cache.get_into(key, black_box(&mut out)).map(drop))?;
        let get = began.elapsed().as_nanos() as f64 / latest.len() as f64;

        let mut times = vec![u128::MAX; CALLS];
        for (time, set) in times.iter_mut().zip(self.draw()) {
            let began = Instant::now();
            self.set(&set)?;
            *time = began.elapsed().as_nanos();
        }
        times.sort_unstable();
        Ok(Round {
            set,
            get,
            tail: [1000, 10_000].map(|one_in| times[CALLS - CALLS / one_in] as f64),
        })
    }
}
