//! Three applications, each with a pool of its own, and too little memory for all of them.
//!
//! An application's own work and its rebuilds are waits, as for a database, so that they do not
//! compete for the CPUs.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use indicatif::ProgressIterator;
use libkv_client::Client;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::plot::{Chart, Plots};
use crate::server::{Bookkeeper, scratch_dir, stat};
use crate::table::{Cell, Table};
use crate::workload::{key, ranks};

const POOLS: [&str; 3] = ["default", "second", "third"];
const TOTAL_MIB: usize = 96;
const STEP_MIB: usize = 8;
const KEYS: usize = 4000;
const VALUE: [u8; 16_000] = [7; 16_000];
const OWN_WORK: Duration = Duration::from_micros(50);
const MEASURING: Duration = Duration::from_secs(3);
const CLIMBING: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
struct Application {
    rebuild: Duration,
    skew: f64,
}

const APPLICATIONS: [Application; 3] = [
    Application { rebuild: Duration::from_micros(2000), skew: 0.6 },
    Application { rebuild: Duration::from_micros(300), skew: 0.99 },
    Application { rebuild: Duration::from_micros(30), skew: 1.2 },
];

impl Application {
    /// Returns its requests a second. Waits are saved up, since the kernel cannot time short ones.
    fn run(self, client: &Client, waits: bool, stop: &AtomicBool) -> Result<f64> {
        let (mut rng, mut out, began) = (SmallRng::from_os_rng(), VALUE, Instant::now());
        let (mut requests, mut due) = (0.0, began);
        for key in ranks(KEYS, self.skew, &mut rng)
            .map(|rank| key(b"item", rank))
            .take_while(|_| !stop.load(Relaxed))
        {
            let called = Instant::now();
            if client.get_into(key, &mut out)?.is_none() {
                client.set(key, VALUE)?;
                client.report_rebuild(self.rebuild)?;
                due += self.rebuild;
            }
            (requests, due) = (requests + 1.0, due + OWN_WORK + called.elapsed());
            if waits && due > Instant::now() + Duration::from_millis(1) {
                thread::sleep(due - Instant::now());
            }
        }
        Ok(requests / began.elapsed().as_secs_f64())
    }
}

/// Runs all three until `meanwhile` returns.
fn together(
    clients: &[Client],
    applications: [Application; 3],
    waits: bool,
    meanwhile: impl FnOnce() -> Result<()>,
) -> Result<Vec<f64>> {
    let stop = &AtomicBool::new(false);
    thread::scope(|scope| {
        let spawn = |(client, application): (_, Application)| {
            scope.spawn(move || application.run(client, waits, stop))
        };
        let threads: Vec<_> = clients.iter().zip(applications).map(spawn).collect();
        let result = meanwhile();
        stop.store(true, Relaxed);
        result.and(
            threads
                .into_iter()
                .map(|thread| thread.join().map_err(|_| anyhow!("an application panicked"))?)
                .collect(),
        )
    })
}

fn pause(time: Duration) -> impl FnOnce() -> Result<()> {
    move || {
        thread::sleep(time);
        Ok(())
    }
}

/// Each has a heap of its own, which is warmed first.
fn with_fixed(mib: [usize; 3]) -> Result<Vec<f64>> {
    let bookkeepers =
        mib.into_iter().map(|mib| Bookkeeper::start(mib, &[])).collect::<Result<Vec<_>>>()?;
    let clients = bookkeepers.iter().map(Bookkeeper::attach).collect::<Result<Vec<_>>>()?;
    together(&clients, APPLICATIONS, false, pause(MEASURING / 3))?;
    together(&clients, APPLICATIONS, true, pause(MEASURING))
}

/// The applications do not affect each other, so each size is measured once for all splits.
fn best_split(ideal: &[f64]) -> Result<[usize; 3]> {
    let steps = TOTAL_MIB / STEP_MIB;
    let rates = (1..steps - 1)
        .progress()
        .map(|step| with_fixed([step * STEP_MIB; 3]))
        .collect::<Result<Vec<_>>>()?;
    let splits = (1..steps).flat_map(|first| {
        (1..steps - first).map(move |second| [first, second, steps - first - second])
    });
    let score =
        |split: &[usize; 3]| (0..3).map(|app| rates[split[app] - 1][app] / ideal[app]).sum::<f64>();
    let best = splits.max_by(|a, b| score(a).total_cmp(&score(b))).context("there are splits")?;
    Ok(best.map(|step| step * STEP_MIB))
}

pub fn run(plots: &Plots) -> Result<()> {
    let title = format!(
        "{TOTAL_MIB} MiB for three applications with 61 MiB of values each. Percent of each one's ideal throughput, and MiB."
    );
    let mut table = Table::new(
        title,
        [
            "2 ms, Zipf 0.6",
            "0.3 ms, 0.99",
            "0.03 ms, 1.2",
            "mean",
            "first's MiB",
            "second's",
            "third's",
        ],
    );
    let ideal = with_fixed([TOTAL_MIB; 3])?;
    let mut add = |name: &str, rates: &[f64], mib: &[f64]| {
        let shares: Vec<_> =
            rates.iter().zip(&ideal).map(|(rate, ideal)| 100.0 * rate / ideal).collect();
        let mean = shares.iter().sum::<f64>() / 3.0;
        table.add(name, shares.iter().chain([&mean]).chain(mib).copied().map(Cell::Number));
    };
    for (name, split) in
        [("even split", [TOTAL_MIB / 3; 3]), ("best fixed split", best_split(&ideal)?)]
    {
        add(name, &with_fixed(split)?, &split.map(|mib| mib as f64));
    }

    let folder = scratch_dir()?;
    let config = folder.path().join("libkv.toml");
    std::fs::write(
        &config,
        POOLS[1..].iter().map(|pool| format!("[pool.{pool}]\n")).collect::<String>(),
    )?;
    let bookkeeper = Bookkeeper::start(TOTAL_MIB, &[&format!("--config={}", config.display())])?;
    let mut clients = POOLS
        .iter()
        .map(|&pool| bookkeeper.options().pool(pool).attach())
        .collect::<Result<Vec<_>, _>>()?;
    let (watched, began) = (clients.clone(), Instant::now());
    let mut lines: Vec<_> = ["costly, then cheap", "in between", "cheap, then costly"]
        .map(|name| (name.to_owned(), Vec::new()))
        .into();
    let mut watch = |time: Duration| {
        for _ in 0..time.as_millis() / 250 {
            thread::sleep(Duration::from_millis(250));
            for (client, (_, points)) in watched.iter().zip(&mut lines) {
                points.push((
                    began.elapsed().as_secs_f64(),
                    stat(client, "held_bytes")? / f64::from(1 << 20),
                ));
            }
        }
        Ok(())
    };
    for name in ["coordinated", "after the first and third swap pools"] {
        together(&clients, APPLICATIONS, true, || watch(CLIMBING))?;
        let rates = together(&clients, APPLICATIONS, true, || watch(4 * MEASURING))?;
        let held =
            clients.iter().map(|client| Ok(stat(client, "held_bytes")? / f64::from(1 << 20)));
        add(name, &rates, &held.collect::<Result<Vec<_>>>()?);
        clients.swap(0, 2);
    }
    plots.write(
        "shares",
        &Chart {
            title: "Three pools share 96 MiB",
            axes: ["seconds", "MiB held"],
            lines,
            categories: &[],
        },
    )?;
    table.publish("shares", plots)
}
