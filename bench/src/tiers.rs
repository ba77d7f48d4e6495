//! Placement in two tiers, and what persistent memory's write-backs cost.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use hdrhistogram::Histogram;
use indicatif::ProgressIterator;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tempfile::TempDir;

use crate::cpus::Pinned;
use crate::peers::{Cache, Memcached};
use crate::plot::Plots;
use crate::server::{Bookkeeper, Disk, stat};
use crate::table::{Cell, Table};
use crate::workload::{key, skewed};
use crate::ycsb::{Product, Team, compare};

const FAST_MIB: usize = 64;
const SLOW_MIB: usize = 1024;
const VALUE_BYTES: usize = 4000;
/// Ten times the fast tier.
const KEYS: usize = 10 * (FAST_MIB << 20) / VALUE_BYTES;

#[derive(Debug, Args)]
pub struct Options {
    #[command(flatten)]
    disk: Disk,
    #[command(flatten)]
    plots: Plots,
}

pub fn run(options: &Options) -> Result<()> {
    ratios(options)?;
    hotness(options)?;
    write_backs(options)
}

fn tiered(options: &Options, fast_mib: usize, placement: &str) -> Result<(Bookkeeper, TempDir)> {
    let folder = options.disk.scratch_dir()?;
    let file = format!("--slow-tier={}", folder.path().join("slow").display());
    Ok((
        Bookkeeper::start(
            fast_mib,
            &[&file, &format!("--slow-tier-size={SLOW_MIB}"), "--placement", placement],
        )?,
        folder,
    ))
}

fn ratios(options: &Options) -> Result<()> {
    const SIZES: [Range<f64>; 3] = [16.0..4000.0, 1000.0..16_000.0, 8.0..200.0];
    let title = "Percent of item bytes in the fast tier, 3 s after 50000 keys are written with sizes that are log-uniform in a range.";
    let mut table = Table::new(
        title,
        ["goal".into()]
            .into_iter()
            .chain(SIZES.map(|sizes| format!("{}-{} B", sizes.start, sizes.end))),
    );
    for slow in [3, 8] {
        let ((bookkeeper, _folder), mut rng) =
            (tiered(options, 256, &format!("ratio:1:{slow}"))?, SmallRng::seed_from_u64(1));
        let (client, mut cells) = (bookkeeper.attach()?, vec![100.0 / f64::from(1 + slow)]);
        for sizes in SIZES {
            for number in 0..50_000 {
                let len = rng.random_range(sizes.start.ln()..sizes.end.ln()).exp() as usize;
                client.set(key(b"item", number), &[7; 16_000][..len])?;
            }
            std::thread::sleep(Duration::from_secs(3));
            let fast = stat(&client, "fast_bytes")?;
            cells.push(100.0 * fast / (fast + stat(&client, "slow_bytes")?));
        }
        table.add(format!("1:{slow}"), cells.into_iter().map(Cell::Number));
    }
    table.publish("tiers-ratios", &options.plots)
}

/// Returns the hit ratio in percent, and a get's mean, median and p99 in ns.
fn read_through(cache: &mut dyn Cache, requests: usize, rng: &mut SmallRng) -> Result<[f64; 4]> {
    let (mut nanos, mut value, mut hits) = (Histogram::<u64>::new(3)?, [7; VALUE_BYTES], 0.0);
    for key in skewed(KEYS, rng)
        .take(requests)
        .progress_count(requests as u64)
        .map(|number| key(b"item", number))
    {
        let began = Instant::now();
        let found = cache.get(&key, &mut value)?;
        nanos.record(began.elapsed().as_nanos() as u64)?;
        match found {
            Some(_) => hits += 1.0,
            None => cache.set(&key, &value)?,
        }
    }
    let [median, p99] = [50.0, 99.0].map(|percent| nanos.value_at_percentile(percent) as f64);
    Ok([100.0 * hits / requests as f64, nanos.mean(), median, p99])
}

fn warm(cache: &mut dyn Cache, rng: &mut SmallRng) -> Result<()> {
    (0..KEYS)
        .progress()
        .try_for_each(|number| cache.set(&key(b"item", number), &[7; VALUE_BYTES]))?;
    read_through(cache, 3 * KEYS, rng).map(drop)
}

fn hotness(options: &Options) -> Result<()> {
    let title = format!(
        "-m {FAST_MIB}, {KEYS} keys of {VALUE_BYTES} B, Zipf 0.99, read through. Both files are in the page cache."
    );
    let mut table = Table::new(
        title,
        ["hits, %", "get's mean ns", "median", "p99", "hits from the fast tier, %"],
    );
    let mut rng = SmallRng::seed_from_u64(1);
    for placement in ["hotness", "ratio:1:10"] {
        let (bookkeeper, _folder) = tiered(options, FAST_MIB, placement)?;
        let (mut client, _pinned) = (bookkeeper.attach()?, Pinned::to_first_cpu()?);
        warm(&mut client, &mut rng)?;
        let before = [stat(&client, "fast_hits")?, stat(&client, "get_hits")?];
        let figures = read_through(&mut client, 20 * KEYS, &mut rng)?;
        let fast = 100.0 * (stat(&client, "fast_hits")? - before[0])
            / (stat(&client, "get_hits")? - before[1]);
        table.add(placement, figures.into_iter().chain([fast]).map(Cell::Number));
    }
    let (folder, _pinned) = (options.disk.scratch_dir()?, Pinned::to_first_cpu()?);
    let mut memcached = Memcached::with_flag(
        FAST_MIB,
        &format!("-oext_path={}:{SLOW_MIB}m", folder.path().join("slow").display()),
    )?;
    warm(&mut memcached, &mut rng)?;
    table.add("extstore", read_through(&mut memcached, 2 * KEYS, &mut rng)?.map(Cell::Number));
    table.publish("tiers-hotness", &options.plots)
}

fn write_backs(options: &Options) -> Result<()> {
    let (plain, careful) =
        (Bookkeeper::start(256, &[])?, Bookkeeper::start(256, &["--write-backs"])?);
    let team =
        |bookkeeper: &Bookkeeper| Team::start(Product::Libkv, bookkeeper.dir(), (100_000, 1000), 1);
    let mut teams = [("plain", team(&plain)?), ("write-backs", team(&careful)?)];
    compare("Measured on DRAM: 100000 keys, 1000 B values", &mut teams, 1, 500)?
        .publish("tiers-write-backs", &options.plots)
}
