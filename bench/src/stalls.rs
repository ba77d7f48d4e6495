//! How much processes that are stopped or preempted hold up the others.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Stdio};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use clap::builder::RangedU64ValueParser;
use indicatif::ProgressIterator;
use kv_heap::{Access, LivenessCheck};
use kv_store::{Holding, Store};
use libkv_client::Client;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::plot::Plots;
use crate::server::{Bookkeeper, Process, heap_size, stat};
use crate::summary::Summary;
use crate::table::{Cell, Table};
use crate::workload::key;
use crate::ycsb::{self, Product, Team, VALUE_BYTES, Workload};

/// So small that the log wraps many times while writers are stopped.
const WRITERS_HEAP_MIB: usize = 64;
const WRITERS_KEYS: usize = 100_000;
const VALUE: [u8; VALUE_BYTES] = [7; VALUE_BYTES];
const STOPPED_WRITERS: usize = 8;
const SETS_PER_LOOK_AT_THE_ORDERS: usize = 256;
/// How long a writer runs between two attempts to stop it inside a call.
const BRIEF_RUN: Duration = Duration::from_micros(100);
const CATCH_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug, Args)]
pub struct Options {
    /// How many writes meet a stopped holder
    #[arg(long, default_value_t = 3000, value_parser = at_least(1))]
    stops: usize,
    /// How often each pair of rates is measured
    #[arg(long, default_value_t = 5, value_parser = at_least(1))]
    rounds: usize,
    /// How many processes run YCSB A, beside two
    #[arg(long, default_value_t = 512, value_parser = at_least(3))]
    processes: usize,
    /// How many keys YCSB A has
    #[arg(long, default_value_t = ycsb::KEYS, value_parser = at_least(1))]
    keys: usize,
    /// The heap's size for YCSB A, in MiB
    #[arg(short = 'm', long, default_value_t = ycsb::HEAP_MIB, value_parser = heap_size())]
    memory: usize,
    #[command(flatten)]
    plots: Plots,
}

fn at_least(least: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..)
}

pub fn run(options: &Options) -> Result<()> {
    meet_stopped_holder(options.stops)?.publish("stalls-holder", &options.plots)?;
    write_beside_stopped(options.rounds)?.publish("stalls-stopped", &options.plots)?;
    run_crowded(options)?.publish("stalls-crowd", &options.plots)
}

fn meet_stopped_holder(stops: usize) -> Result<Table> {
    let bookkeeper = Bookkeeper::start(WRITERS_HEAP_MIB, &[])?;
    let (client, store) = (bookkeeper.attach()?, map(&bookkeeper)?);
    let mut holder = [Writer::spawn(&bookkeeper, 1)?];
    let contested = key(b"item", 0);
    // So that no page of the log is touched for the first time while the clock runs.
    for _ in 0..(WRITERS_HEAP_MIB << 20) / VALUE_BYTES {
        client.set(contested, VALUE)?;
    }
    holder[0].start()?;
    let mut micros = Vec::new();
    for _ in (0..stops).progress() {
        stop_holding(&store, &holder, |held| matches!(held, Holding::Bucket(_)))?;
        let began = Instant::now();
        client.set(contested, VALUE).context("a write that met a stopped holder failed")?;
        micros.push(began.elapsed().as_secs_f64() * 1e6);
        holder[0].resume()?;
    }
    holder[0].finish()?;
    micros.sort_by(f64::total_cmp);
    let percentile = |percent: usize| micros[(stops * percent).div_ceil(100) - 1];
    let mut table = Table::new(
        "A set of a key whose bucket a stopped process holds. The target is a p99 under 1000 microseconds.",
        ["median", "p99", "max", "count", "locks taken over"],
    );
    let counts = [stops as f64, stat(&client, "lock_takeovers")?];
    table.add(
        "microseconds",
        [50, 99, 100].map(percentile).into_iter().chain(counts).map(Cell::Number),
    );
    Ok(table)
}

fn write_beside_stopped(rounds: usize) -> Result<Table> {
    let bookkeeper = Bookkeeper::start(WRITERS_HEAP_MIB, &[])?;
    let store = map(&bookkeeper)?;
    let spawn = |count| -> Result<Vec<_>> {
        (0..count).map(|_| Writer::spawn(&bookkeeper, WRITERS_KEYS)).collect()
    };
    let (mut running, mut others) = (spawn(2)?, spawn(STOPPED_WRITERS)?);
    // Until the log has wrapped.
    rate_of(&mut running)?;
    let round = |_| {
        let undisturbed = rate_of(&mut running)?;
        others.iter_mut().try_for_each(Writer::start)?;
        stop_holding(&store, &others, |held| {
            matches!(held, Holding::Bucket(_) | Holding::Lane(_))
        })?;
        let beside_stopped = rate_of(&mut running)?;
        others.iter().try_for_each(Writer::resume)?;
        others.iter_mut().try_for_each(|writer| writer.finish().map(drop))?;
        Ok([undisturbed, beside_stopped])
    };
    Ok(compare(
        &format!(
            "Two writers of {WRITERS_KEYS} random keys, while others are stopped with a bucket or a lane. The target is 90%."
        ),
        ["none stopped", &format!("{STOPPED_WRITERS} stopped")],
        &(0..rounds).progress().map(round).collect::<Result<Vec<_>>>()?,
    ))
}

fn run_crowded(options: &Options) -> Result<Table> {
    const PAIR_TIME: Duration = Duration::from_secs(1);
    /// Long enough for each process to be preempted several times.
    const CROWD_TIME: Duration = Duration::from_secs(3);
    let &Options { processes, keys, memory, rounds, .. } = options;
    // Each process costs us two pipes.
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let bookkeeper = Bookkeeper::start(memory, &[])?;
    let mut pair = Team::start(Product::Libkv, bookkeeper.dir(), (keys, VALUE_BYTES), 2)?;
    let mut crowd = pair.crowd(processes)?;
    // Until the log has wrapped, and each process has touched its pages.
    pair.rate_at_once(Workload::A, PAIR_TIME)?;
    crowd.rate_at_once(Workload::A, CROWD_TIME)?;
    let round = |_| {
        Ok([
            pair.rate_at_once(Workload::A, PAIR_TIME)?,
            crowd.rate_at_once(Workload::A, CROWD_TIME)?,
        ])
    };
    Ok(compare(
        &format!("YCSB A with {keys} keys. The target is 80%."),
        ["2 processes", &format!("{processes} processes")],
        &(0..rounds).progress().map(round).collect::<Result<Vec<_>>>()?,
    ))
}

/// Two rates, and the second as a share of the first in the same round.
fn compare(title: &str, [first, second]: [&str; 2], rounds: &[[f64; 2]]) -> Table {
    let title = format!("{title} The median of {} rounds, with their range.", rounds.len());
    let mut table = Table::new(title, [first, second, "share, %"]);
    let figures: [fn(&[f64; 2]) -> f64; 3] =
        [|rates| rates[0], |rates| rates[1], |rates| 100.0 * rates[1] / rates[0]];
    let spread = |figure| Cell::Spread(Summary::of(rounds.iter().map(figure).collect()));
    table.add("thousand calls a second", figures.map(spread));
    table
}

/// Thousands of sets a second.
fn rate_of(writers: &mut [Writer]) -> Result<f64> {
    let began = Instant::now();
    writers.iter_mut().try_for_each(Writer::start)?;
    thread::sleep(Duration::from_secs(1));
    let sets: f64 = writers.iter_mut().map(Writer::finish).sum::<Result<_>>()?;
    Ok(sets / began.elapsed().as_secs_f64() / 1000.0)
}

/// For seeing who holds what.
fn map(bookkeeper: &Bookkeeper) -> Result<Store> {
    let file = File::open(bookkeeper.dir().join("default.heap"))?;
    let liveness = Arc::new(LivenessCheck::new(&file.try_clone()?.into())?);
    Ok(Store::map(&file, None, Access::ReadOnly, liveness)?)
}

/// Stops running writers, again and again, until all of them hold something `wanted` at once.
fn stop_holding(store: &Store, writers: &[Writer], wanted: fn(Holding) -> bool) -> Result<()> {
    let (began, mut running) = (Instant::now(), Vec::from_iter(writers));
    while !running.is_empty() {
        ensure!(began.elapsed() < CATCH_TIMEOUT, "cannot stop a writer while it holds a lock");
        thread::sleep(BRIEF_RUN);
        running.iter().try_for_each(|writer| writer.stop())?;
        let holdings = store.holdings().filter(|&(_, held)| wanted(held));
        let pids: Vec<_> =
            holdings.filter_map(|(owner, _)| Some(store.client(owner)?.pid)).collect();
        running = writers.iter().filter(|writer| !pids.contains(&writer.process.0.id())).collect();
        running.iter().try_for_each(|writer| writer.resume())?;
    }
    Ok(())
}

/// A process that runs [`write_when_told`].
struct Writer {
    process: Process,
    replies: BufReader<ChildStdout>,
}

impl Writer {
    fn spawn(bookkeeper: &Bookkeeper, keys: usize) -> Result<Self> {
        let mut command = Process::command_for("stalls-writer", bookkeeper)?;
        command.arg(keys.to_string()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = Process::spawn(&mut command)?;
        let replies = BufReader::new(process.0.stdout.take().context("it has no output")?);
        Ok(Self { process, replies })
    }

    fn start(&mut self) -> Result<()> {
        self.ask().map(drop)
    }

    /// Returns how many sets it did.
    fn finish(&mut self) -> Result<f64> {
        self.ask()
    }

    fn ask(&mut self) -> Result<f64> {
        self.process.0.stdin.as_mut().context("it has no input")?.write_all(b"\n")?;
        Ok((&mut self.replies).lines().next().context("a writer failed")??.parse()?)
    }

    fn stop(&self) -> Result<()> {
        kill(self.process.pid(), Signal::SIGSTOP)?;
        let status = waitpid(self.process.pid(), Some(WaitPidFlag::WUNTRACED))?;
        ensure!(matches!(status, WaitStatus::Stopped(..)), "a writer failed");
        Ok(())
    }

    fn resume(&self) -> Result<()> {
        Ok(kill(self.process.pid(), Signal::SIGCONT)?)
    }
}

/// One line of input makes it set random keys, and the next makes it rest. It answers each with the
/// number of sets since the last.
pub fn write_when_told(keys: usize) -> Result<()> {
    let (client, mut rng) = (Client::attach()?, SmallRng::seed_from_u64(std::process::id().into()));
    let (sender, orders) = mpsc::channel();
    thread::spawn(move || std::io::stdin().lines().try_for_each(|_| sender.send(())));
    while orders.recv().is_ok() {
        println!("0");
        let mut sets = 0;
        while orders.try_recv() == Err(mpsc::TryRecvError::Empty) {
            for _ in 0..SETS_PER_LOOK_AT_THE_ORDERS {
                client.set(key(b"item", rng.random_range(0..keys)), VALUE)?;
            }
            sets += SETS_PER_LOOK_AT_THE_ORDERS;
        }
        println!("{sets}");
    }
    Ok(())
}
