//! libkv's other calls, each beside the one that it should be measured against.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;
use libkv_client::{Client, Expiry};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use crate::cpus::Pinned;
use crate::plot::Plots;
use crate::server::{Bookkeeper, Disk};
use crate::summary::Summary;
use crate::table::{Cell, Table};
use crate::workload::{Key, key, skewed};

const ROUNDS: usize = 7;
const KEYS: usize = 1_000_000;
const CALLS: usize = 200_000;
const BATCH_KEYS: usize = 32;
const VALUE: [u8; 128] = [b'v'; 128];
const HEAP_MIB: usize = 512;

#[derive(Debug, Args)]
pub struct Options {
    #[command(flatten)]
    disk: Disk,
    #[command(flatten)]
    plots: Plots,
}

struct Bench {
    table: Table,
    rng: SmallRng,
}

pub fn run(options: &Options) -> Result<()> {
    let title = format!("Mean ns per key: the median of {ROUNDS} rounds, with their range.");
    let table = Table::new(title, ["first", "second", "first, % of second"]);
    let mut bench = Bench { table, rng: SmallRng::seed_from_u64(1) };
    let (plain, backup) = (Bookkeeper::start(HEAP_MIB, &[])?, options.disk.scratch_dir()?);
    let backed_up =
        Bookkeeper::start(HEAP_MIB, &[&format!("--backup={}", backup.path().display())])?;
    let (cache, durable) = (plain.attach()?, backed_up.attach()?);
    let _pinned = Pinned::to_first_cpu()?;
    bench.batches(&cache)?;
    bench.backup(&durable, &cache)?;
    bench.large_values(&cache)?;
    bench.table.publish("calls", &options.plots)
}

fn fill(cache: &Client) -> Result<()> {
    Ok((0..KEYS).try_for_each(|number| cache.set(key(b"item", number), VALUE))?)
}

fn timed(keys: &[Key], each: impl FnMut(&[Key]) -> Result<()>) -> Result<f64> {
    let began = Instant::now();
    keys.chunks(BATCH_KEYS).try_for_each(each)?;
    Ok(began.elapsed().as_nanos() as f64 / keys.len() as f64)
}

fn set_each(cache: &Client, keys: &[Key], value: &[u8]) -> Result<()> {
    Ok(keys.iter().try_for_each(|key| cache.set(key, value))?)
}

fn require_all(found: impl IntoIterator<Item = libkv_client::Result<bool>>) -> Result<()> {
    found.into_iter().try_for_each(|found| {
        ensure!(found?, "an item has gone");
        Ok(())
    })
}

impl Bench {
    /// `measure` is told whether to time the first of the two.
    fn compare(
        &mut self,
        name: &str,
        mut measure: impl FnMut(bool, &mut SmallRng) -> Result<f64>,
    ) -> Result<()> {
        let round = |_| Ok((measure(true, &mut self.rng)?, measure(false, &mut self.rng)?));
        let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
        let column =
            |of: fn(&(f64, f64)) -> f64| Cell::Spread(Summary::of(rounds.iter().map(of).collect()));
        let cells = [column(|it| it.0), column(|it| it.1), column(|it| 100.0 * it.0 / it.1)];
        self.table.add(name, cells);
        Ok(())
    }

    fn batches(&mut self, cache: &Client) -> Result<()> {
        fill(cache)?;
        self.compare("set_many, set", |is_batch, rng| {
            timed(&zipf_keys(KEYS, CALLS, rng), |keys| match is_batch {
                true => Ok(cache.set_many(&Vec::from_iter(keys.iter().map(|key| (key, &VALUE))))?),
                false => set_each(cache, keys, &VALUE),
            })
        })?;
        let mut seconds = 3600;
        self.compare("touch_many, touch", |is_batch, rng| {
            timed(&zipf_keys(KEYS, CALLS, rng), |keys| {
                // A touch that changes nothing would be cheaper.
                seconds += 1;
                let expiry = Expiry::In(seconds);
                match is_batch {
                    true => require_all(cache.touch_many(keys, expiry)?.into_iter().map(Ok)),
                    false => require_all(keys.iter().map(|key| cache.touch(key, expiry))),
                }
            })
        })?;
        let mut all = Vec::from_iter((0..KEYS).map(|number| key(b"item", number)));
        self.compare("delete_many, delete", |is_batch, rng| {
            let (keys, _) = all.partial_shuffle(rng, CALLS);
            let time = timed(keys, |keys| match is_batch {
                true => require_all(cache.delete_many(keys)?.into_iter().map(Ok)),
                false => require_all(keys.iter().map(|key| cache.delete(key))),
            });
            set_each(cache, keys, &VALUE).and(time)
        })
    }

    /// The caller's own time is that of its thread on a CPU, which leaves out waiting for the disk.
    fn backup(&mut self, durable: &Client, plain: &Client) -> Result<()> {
        fill(durable)?;
        self.compare("set with a backup, without", |has_backup, rng| {
            durable.sync()?;
            let (keys, began) = (zipf_keys(KEYS, CALLS, rng), thread_nanos()?);
            set_each(if has_backup { durable } else { plain }, &keys, &VALUE)?;
            Ok((thread_nanos()? - began) / keys.len() as f64)
        })
    }

    fn large_values(&mut self, cache: &Client) -> Result<()> {
        const MEDIUM_KEYS: usize = 20_000;
        const LARGE_KEYS: usize = 400;
        let (medium, large) = (vec![b'm'; 5 << 10], vec![b'l'; 500_000]);
        cache.flush()?;
        (0..MEDIUM_KEYS).try_for_each(|number| cache.set(key(b"item", number), &medium))?;
        let mut out = medium.clone();
        self.compare("get of 5 KiB, get_into", |allocates, rng| {
            timed(&zipf_keys(MEDIUM_KEYS, CALLS, rng), |keys| {
                require_all(keys.iter().map(|key| match allocates {
                    true => Ok(black_box(cache.get(key)?).is_some()),
                    false => Ok(cache.get_into(key, black_box(&mut out))?.is_some()),
                }))
            })
        })?;
        cache.flush()?;
        let keys = Vec::from_iter((0..LARGE_KEYS).map(|number| key(b"item", number)));
        // As much memory as the items take, so that neither copy stays in the CPU's caches.
        let mut memory = vec![1; LARGE_KEYS * large.len()];
        self.compare("set of 500 KB, memcpy", |is_set, _| {
            let mut places = memory.chunks_mut(large.len());
            timed(&keys, |keys| {
                if is_set {
                    return set_each(cache, keys, &large);
                }
                (&mut places).take(keys.len()).for_each(|it| black_box(it).copy_from_slice(&large));
                Ok(())
            })
        })
    }
}

fn zipf_keys(among: usize, count: usize, rng: &mut SmallRng) -> Vec<Key> {
    skewed(among, rng).take(count).map(|number| key(b"item", number)).collect()
}

fn thread_nanos() -> Result<f64> {
    let time = nix::time::clock_gettime(nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID)?;
    Ok(std::time::Duration::from(time).as_nanos() as f64)
}
