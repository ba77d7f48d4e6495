//! What `--backup` costs.

use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;
use indicatif::ProgressIterator;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::peers::Redis;
use crate::plot::Plots;
use crate::server::{Bookkeeper, Disk, stat};
use crate::store::Store;
use crate::table::{Cell, Table};
use crate::workload::{key, skewed};
use crate::ycsb::{Product, Team, compare};

const LOAD: (usize, usize) = (100_000, 1000);
const RESTORED_ITEMS: usize = 5_000_000;
const MIB: f64 = (1 << 20) as f64;

#[derive(Debug, Args)]
pub struct Options {
    #[command(flatten)]
    disk: Disk,
    #[command(flatten)]
    plots: Plots,
}

pub fn run(options: &Options) -> Result<()> {
    throughput(options)?;
    cleaning(options)?;
    restoring(options)
}

fn backup_flag(folder: &tempfile::TempDir) -> String {
    format!("--backup={}", folder.path().display())
}

fn throughput(options: &Options) -> Result<()> {
    let (ours, theirs) = (options.disk.scratch_dir()?, options.disk.scratch_dir()?);
    let (plain, durable) =
        (Bookkeeper::start(256, &[])?, Bookkeeper::start(256, &[&backup_flag(&ours)])?);
    let _redis = Redis::serve(theirs.path())?;
    let mut teams = [
        ("no backup", Team::start(Product::Libkv, plain.dir(), LOAD, 8)?),
        ("backup", Team::start(Product::Libkv, durable.dir(), LOAD, 8)?),
        ("Redis", Team::start(Product::Redis, &theirs.path().join("socket"), LOAD, 8)?),
    ];
    for processes in [1, 8] {
        // Longer than the window in which writes can be ahead of the disk.
        let table = compare("100000 keys, 1000 B values", &mut teams, processes, 1500)?;
        table.publish(&format!("durable-{processes}"), &options.plots)?;
    }
    Ok(())
}

/// A log that mirrors the heap's segments would have to write all that the heap's cleaner moves.
fn cleaning(options: &Options) -> Result<()> {
    let title = "-m 128 -M at 90%, 1000 B values. MiB that cleaning writes to disk while the heap is written over ten times.";
    let mut table =
        Table::new(title, ["both levels together", "two levels", "ratio", "changes", "log's size"]);
    for is_skewed in [false, true] {
        let (folder, mut rng) = (options.disk.scratch_dir()?, SmallRng::seed_from_u64(1));
        let store = Store::with_flags(128, &[&backup_flag(&folder)])?;
        let keys = store.fill(90, 1000)?;
        let mut write = |laps: usize| {
            let numbers: Vec<_> = if is_skewed {
                skewed(keys, &mut rng).take(laps * keys).collect()
            } else {
                (0..laps * keys).map(|_| rng.random_range(0..keys)).collect()
            };
            numbers.into_iter().progress().try_for_each(|number| store.set(number, 1000))?;
            store.client.sync()?;
            let names = ["bytes_moved", "backup_cleaner_bytes", "backup_written_bytes"];
            names
                .into_iter()
                .map(|name| Ok(stat(&store.client, name)? / MIB))
                .collect::<Result<Vec<_>>>()
        };
        let (before, after) = (write(12)?, write(10)?);
        let [together, apart, changes] = [0, 1, 2].map(|index| after[index] - before[index]);
        let cells = [
            together,
            apart,
            together / apart.max(1.0),
            changes,
            stat(&store.client, "backup_disk_bytes")? / MIB,
        ];
        table.add(if is_skewed { "Zipf" } else { "uniform" }, cells.map(Cell::Number));
    }
    table.publish("durable-cleaning", &options.plots)
}

fn restoring(options: &Options) -> Result<()> {
    let folder = options.disk.scratch_dir()?;
    let mut bookkeeper = Bookkeeper::start(512, &[&backup_flag(&folder)])?;
    let client = bookkeeper.attach()?;
    (0..RESTORED_ITEMS)
        .progress()
        .try_for_each(|number| client.set(key(b"item", number), [7; 25]))?;
    client.sync()?;
    bookkeeper.kill();
    std::fs::remove_file(bookkeeper.dir().join("default.heap"))?;
    for file in folder.path().read_dir()? {
        use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
        posix_fadvise(
            std::fs::File::open(file?.path())?,
            0,
            0,
            PosixFadviseAdvice::POSIX_FADV_DONTNEED,
        )?;
    }
    let began = Instant::now();
    let items = stat(&bookkeeper.revive()?, "curr_items")?;
    let seconds = began.elapsed().as_secs_f64();
    ensure!(items == RESTORED_ITEMS as f64, "only {items} items came back");
    let mut table = Table::new(
        "From starting a bookkeeper to its first answer, with the log out of the page cache.",
        ["seconds", "million items a second"],
    );
    table.add(format!("{items} items of 25 B"), [seconds, items / seconds / 1e6].map(Cell::Number));
    table.publish("durable-restore", &options.plots)
}
