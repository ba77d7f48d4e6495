//! What cleaning costs one writer, with eviction off.

use std::time::Instant;

use anyhow::Result;
use clap::builder::RangedU64ValueParser;
use clap::{Args, value_parser};
use hdrhistogram::Histogram;
use indicatif::ProgressIterator;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::plot::{Chart, Plots};
use crate::server::heap_size;
use crate::store::{Store, record_bytes};
use crate::summary::Summary;
use crate::workload::skewed;

/// How many times the log is written over before anything is timed.
const WARM_LAPS: u32 = 4;
const SIZES: [usize; 2] = [100, 1000];
const LATENCY_PERCENT: usize = 80;

#[derive(Debug, Args)]
pub struct Options {
    /// The heap's size in MiB
    #[arg(short = 'm', long, default_value_t = 128, value_parser = heap_size())]
    memory: usize,
    /// How many times each figure is measured
    #[arg(long, default_value_t = 7, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// Live records, in percent of the log
    #[arg(long, value_delimiter = ',', default_value = "30,50,70,80,90,95", value_parser = RangedU64ValueParser::<usize>::new().range(1..100))]
    live: Vec<usize>,
    #[command(flatten)]
    plots: Plots,
}

struct Load {
    store: Store,
    keys: usize,
    value_bytes: usize,
    is_skewed: bool,
    rng: SmallRng,
}

impl Load {
    fn new(options: &Options, percent: usize, value_bytes: usize, is_skewed: bool) -> Result<Self> {
        let store = Store::start(options.memory)?;
        let keys = store.fill(percent, value_bytes)?;
        Ok(Self { store, keys, value_bytes, is_skewed, rng: SmallRng::seed_from_u64(1) })
    }

    /// Enough keys to write this percentage of the log. They are drawn before the clock starts.
    fn draw(&mut self, percent: usize) -> Result<Vec<usize>> {
        let count = self.store.log_bytes()? * percent / 100 / record_bytes(self.value_bytes);
        Ok(if self.is_skewed {
            skewed(self.keys, &mut self.rng).take(count).collect()
        } else {
            (0..count).map(|_| self.rng.random_range(0..self.keys)).collect()
        })
    }

    /// Writes the log over once. Returns thousands of sets a second, and bytes moved per byte set.
    fn lap(&mut self) -> Result<(f64, f64)> {
        let (keys, moved, began) =
            (self.draw(100)?, self.store.stat("bytes_moved")?, Instant::now());
        keys.iter().try_for_each(|&number| self.store.set(number, self.value_bytes))?;
        let (seconds, bytes) =
            (began.elapsed().as_secs_f64(), keys.len() * record_bytes(self.value_bytes));
        Ok((
            keys.len() as f64 / seconds / 1000.0,
            (self.store.stat("bytes_moved")? - moved) as f64 / bytes as f64,
        ))
    }

    fn time_each(&mut self, percent: usize, nanos: &mut Histogram<u64>) -> Result<()> {
        for number in self.draw(percent)? {
            let began = Instant::now();
            self.store.set(number, self.value_bytes)?;
            nanos.saturating_record(began.elapsed().as_nanos() as u64);
        }
        Ok(())
    }
}

pub fn run(options: &Options) -> Result<()> {
    println!(
        "-m {} -M, one writer. The median of {} interleaved rounds, with their range.\n",
        options.memory, options.rounds
    );
    println!("keys     value  live        thousand sets/s  of the first  bytes moved per byte set");
    let mut lines = Vec::new();
    for (name, is_skewed) in [("Zipf", true), ("uniform", false)] {
        for value_bytes in SIZES {
            lines.push((
                format!("{name}, {value_bytes} B"),
                throughput(options, name, value_bytes, is_skewed)?,
            ));
        }
    }
    let axes = ["live records, % of the log", "thousand sets a second"];
    options.plots.write(
        "cleaning",
        &Chart { title: "Writing without eviction", axes, lines, categories: &[] },
    )?;
    println!("\nA set's ns at {LATENCY_PERCENT}%, Zipf, with the clock's own cost.");
    println!("value  cleaner    median      p99    p99.9");
    SIZES.into_iter().try_for_each(|value_bytes| latency(options, value_bytes))
}

fn throughput(
    options: &Options,
    name: &str,
    value_bytes: usize,
    is_skewed: bool,
) -> Result<Vec<(f64, f64)>> {
    let start = |&percent| Ok((Load::new(options, percent, value_bytes, is_skewed)?, Vec::new()));
    let mut loads = options.live.iter().map(start).collect::<Result<Vec<_>>>()?;
    for _ in (0..WARM_LAPS + options.rounds).progress() {
        loads.iter_mut().try_for_each(|(load, laps)| load.lap().map(|lap| laps.push(lap)))?;
    }
    let mut points = Vec::<(f64, f64)>::new();
    for (percent, (_, laps)) in options.live.iter().zip(&loads) {
        let (rates, moved): (Vec<_>, Vec<_>) = laps[WARM_LAPS as usize..].iter().copied().unzip();
        let (rate, moved) = (Summary::of(rates), Summary::of(moved).median);
        points.push((*percent as f64, rate.median));
        let share = 100.0 * rate.median / points[0].1;
        println!("{name:<7}{value_bytes:>7}{percent:>5}%{rate:>23}{share:>13.0}%{moved:>26.2}");
    }
    Ok(points)
}

/// A log that has yet to fill needs no cleaning. Short turns make drift hit both alike.
fn latency(options: &Options, value_bytes: usize) -> Result<()> {
    let mut busy = Load::new(options, LATENCY_PERCENT, value_bytes, true)?;
    (0..WARM_LAPS).try_for_each(|_| busy.lap().map(drop))?;
    let mut nanos =
        [(); 2].map(|()| Histogram::new_with_max(1 << 30, 3).expect("the bounds are valid"));
    for _ in (0..options.rounds).progress() {
        let mut idle = Load::new(options, LATENCY_PERCENT, value_bytes, true)?;
        for _ in 0..3 {
            idle.time_each(4, &mut nanos[0])?;
            busy.time_each(4, &mut nanos[1])?;
        }
    }
    for (name, nanos) in ["idle", "running"].into_iter().zip(nanos) {
        let [median, p99, p999] =
            [0.5, 0.99, 0.999].map(|quantile| nanos.value_at_quantile(quantile));
        println!("{value_bytes:>5}  {name:<8}{median:>9}{p99:>9}{p999:>9}");
    }
    Ok(())
}
