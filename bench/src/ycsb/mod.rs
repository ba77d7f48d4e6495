//! YCSB's workloads, from several processes. One operation reads or writes a whole value.

mod worker;

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail};
use clap::builder::RangedU64ValueParser;
use clap::{Args, ValueEnum};
use indicatif::ProgressIterator;

pub use worker::{Product, Worker, Workload};

use crate::peers::Memcached;
use crate::plot::{Chart, Plots};
use crate::server::{Bookkeeper, Process, scratch_dir};
use crate::summary::Summary;
use crate::table::{Cell, Table};
use crate::workload::key;

const ROUNDS: usize = 5;
pub const KEYS: usize = 1_000_000;
pub const VALUE_BYTES: usize = 128;
pub const HEAP_MIB: usize = 512;
const DRAWS: usize = 1 << 20;
/// Hundreds of processes cannot each keep a million keys in memory.
const DRAWS_IN_A_CROWD: usize = 1 << 15;
/// Those that are starting keep the bookkeeper from admitting the rest.
const STARTED_AT_ONCE: usize = 32;

#[derive(Debug, Args)]
pub struct Options {
    /// How many processes take part
    #[arg(long, value_delimiter = ',', default_value = "1,2,4,8,16", value_parser = RangedU64ValueParser::<usize>::new().range(1..=256))]
    processes: Vec<usize>,
    /// The workloads
    #[arg(long, value_delimiter = ',', default_value = "a,b,c,f,hot-c,hot-b,d")]
    workloads: Vec<Workload>,
    /// Measure libkv alone
    #[arg(long)]
    alone: bool,
    #[command(flatten)]
    plots: Plots,
}

/// Processes that wait to be told what to do to one cache.
pub struct Team {
    worker: Worker,
    members: Vec<(Process, BufReader<ChildStdout>)>,
}

fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

impl Team {
    /// Also fills the cache.
    pub fn start(
        product: Product,
        place: &Path,
        (keys, value_bytes): (usize, usize),
        size: usize,
    ) -> Result<Self> {
        let worker = Worker { product, place: place.into(), keys, value_bytes, draws: DRAWS };
        let (mut cache, value) = (worker.connect()?, vec![b'v'; value_bytes]);
        (0..keys).progress().try_for_each(|number| cache.set(&key(b"item", number), &value))?;
        Self::of(worker, size)
    }

    /// Another team for the same cache, which may be very large.
    pub fn crowd(&self, size: usize) -> Result<Self> {
        Self::of(Worker { draws: DRAWS_IN_A_CROWD, ..self.worker.clone() }, size)
    }

    fn of(worker: Worker, size: usize) -> Result<Self> {
        let spawn = |_| {
            let mut command = Command::new(std::env::current_exe()?);
            command.args(["ycsb-worker", &name_of(&worker.product)]).arg(&worker.place).args(
                [worker.keys, worker.value_bytes, worker.draws].map(|number| number.to_string()),
            );
            let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()))?;
            let replies = BufReader::new(process.0.stdout.take().context("it has no output")?);
            Ok((process, replies))
        };
        let mut members = Vec::new();
        for first in (0..size).step_by(STARTED_AT_ONCE) {
            let batch = (first..size).take(STARTED_AT_ONCE).map(spawn);
            members.extend(batch.collect::<Result<Vec<_>>>()?);
            Self::hear(&mut members[first..])?;
        }
        Ok(Self { worker, members })
    }

    fn hear(members: &mut [(Process, BufReader<ChildStdout>)]) -> Result<f64> {
        let count = |(_, replies): &mut (Process, BufReader<ChildStdout>)| {
            let Some(line) = replies.lines().next() else { bail!("a worker failed") };
            Ok(line?.parse::<f64>()?)
        };
        members.iter_mut().map(count).sum()
    }

    /// Thousands of operations a second, from the first one's start to the last one's end.
    pub fn rate(&mut self, workload: Workload, processes: usize, millis: u64) -> Result<f64> {
        let (began, order) = (Instant::now(), format!("{} {millis}\n", name_of(&workload)));
        Ok(self.obey(&order, processes)? / began.elapsed().as_secs_f64() / 1000.0)
    }

    /// The same for the whole team, which starts and ends at one moment. In a crowd, those that
    /// began first would otherwise keep us from telling the rest.
    pub fn rate_at_once(&mut self, workload: Workload, time: Duration) -> Result<f64> {
        let processes = self.members.len();
        let start = SystemTime::now() + Duration::from_micros(10_000 + 200 * processes as u64);
        let start_micros = start.duration_since(UNIX_EPOCH)?.as_micros();
        let order = format!("{} {} {start_micros}\n", name_of(&workload), time.as_millis());
        Ok(self.obey(&order, processes)? / start.elapsed()?.as_secs_f64() / 1000.0)
    }

    /// Returns how many operations they did.
    fn obey(&mut self, order: &str, processes: usize) -> Result<f64> {
        let members = &mut self.members[..processes];
        for (process, _) in &mut *members {
            process.0.stdin.as_mut().context("it has no input")?.write_all(order.as_bytes())?;
        }
        Self::hear(members)
    }
}

/// YCSB A, B, C and F in interleaved rounds, with each team's rate as a percentage of the first's.
pub fn compare(
    title: &str,
    teams: &mut [(&str, Team)],
    processes: usize,
    millis: u64,
) -> Result<Table> {
    let percentages = teams[1..].iter().map(|(name, _)| format!("{name}, %"));
    let title = format!(
        "{title}. Thousand operations a second from {processes} processes: the median of {ROUNDS} rounds, with their range."
    );
    let mut table =
        Table::new(title, teams.iter().map(|(name, _)| name.to_string()).chain(percentages));
    for workload in [Workload::A, Workload::B, Workload::C, Workload::F].into_iter().progress() {
        let round =
            |_| teams.iter_mut().map(|(_, team)| team.rate(workload, processes, millis)).collect();
        let rounds: Vec<Vec<f64>> = (0..ROUNDS).map(round).collect::<Result<_>>()?;
        let rate = |team: usize| {
            Cell::Spread(Summary::of(rounds.iter().map(|rates| rates[team]).collect()))
        };
        let share = |team: usize| {
            Cell::Number(
                Summary::of(rounds.iter().map(|rates| 100.0 * rates[team] / rates[0]).collect())
                    .median,
            )
        };
        table.add(
            format!("{workload:?}"),
            (0..teams.len()).map(rate).chain((1..teams.len()).map(share)),
        );
    }
    Ok(table)
}

pub fn run(options: &Options) -> Result<()> {
    let (bookkeeper, lmdb) = (Bookkeeper::start(HEAP_MIB, &[])?, scratch_dir()?);
    let threads = format!("-t{}", std::thread::available_parallelism()?.get().min(4));
    let memcached =
        (!options.alone).then(|| Memcached::with_flag(HEAP_MIB, &threads)).transpose()?;
    let mut places = vec![(Product::Libkv, bookkeeper.dir().to_owned())];
    if let Some(memcached) = &memcached {
        places.extend([
            (Product::Lmdb, lmdb.path().into()),
            (Product::Memcached, memcached.socket()?),
        ]);
    }
    let most = options.processes.iter().copied().max().unwrap_or(1);
    let start = |(product, place): &(Product, std::path::PathBuf)| {
        Team::start(*product, place, (KEYS, VALUE_BYTES), most)
    };
    let mut teams = places.iter().map(start).collect::<Result<Vec<_>>>()?;
    // Until the log has wrapped.
    teams[0].rate(Workload::A, 1, 3000)?;

    let title = format!(
        "{KEYS} keys, {VALUE_BYTES} B values. Thousand operations a second, by processes: the median of {ROUNDS} rounds, with their range."
    );
    let (mut table, mut lines) = (Table::new(title, &options.processes), Vec::new());
    for &workload in options.workloads.iter().progress() {
        let mut rates = vec![vec![Vec::new(); options.processes.len()]; teams.len()];
        for (column, &processes) in (0..ROUNDS).flat_map(|_| options.processes.iter().enumerate()) {
            for (number, (team, rates)) in teams.iter_mut().zip(&mut rates).enumerate() {
                rates[column].push(team.rate(
                    workload,
                    processes,
                    if number == 0 { 500 } else { 150 },
                )?);
            }
        }
        for ((product, _), rates) in places.iter().zip(rates) {
            let rates: Vec<_> = rates.into_iter().map(Summary::of).collect();
            table.add(
                format!("{workload:?}, {}", name_of(product)),
                rates.iter().copied().map(Cell::Spread),
            );
            if *product == Product::Libkv && !matches!(workload, Workload::HotB | Workload::HotC) {
                let points = options
                    .processes
                    .iter()
                    .zip(rates)
                    .map(|(&processes, rate)| (processes as f64, rate.median / 1000.0));
                lines.push((format!("{workload:?}"), points.collect()));
            }
        }
    }
    table.publish("ycsb", &options.plots)?;
    let chart = Chart {
        title: "libkv on YCSB",
        axes: ["processes", "million operations a second"],
        lines,
        categories: &[],
    };
    if chart.lines.is_empty() { Ok(()) } else { options.plots.write("ycsb", &chart) }
}
