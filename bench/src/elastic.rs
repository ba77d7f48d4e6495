//! An elastic cache, its client and a greedy neighbour, all in one cgroup.

use std::process::Stdio;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use libkv_client::Client;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::cgroup::Cgroup;
use crate::plot::{Chart, Plots};
use crate::server::{Bookkeeper, Process, stat};
use crate::table::{Cell, Table};
use crate::workload::{fill_for, key, ranks};

const LIMIT_MIB: usize = 1024;
const NEIGHBOUR_MIB: usize = 700;
const RATES: [f64; 5] = [520.0, 750.0, 1000.0, 1500.0, 2000.0];
const KEYS: usize = 400_000;
const VALUE_BYTES: usize = 4000;
const TICK: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
struct Sample {
    seconds: f64,
    held_mib: f64,
    hits: f64,
    gets: f64,
}

struct Watch {
    client: Client,
    began: Instant,
    samples: Vec<Sample>,
}

impl Watch {
    fn until(&mut self, mut done: impl FnMut(f64) -> Result<bool>) -> Result<&[Sample]> {
        let (first, began) = (self.samples.len(), Instant::now());
        while self.samples.len() < first + 2 || !done(began.elapsed().as_secs_f64())? {
            thread::sleep(TICK);
            let [held, hits, gets] =
                ["held_bytes", "get_hits", "cmd_get"].map(|name| stat(&self.client, name));
            self.samples.push(Sample {
                seconds: self.began.elapsed().as_secs_f64(),
                held_mib: held? / f64::from(1 << 20),
                hits: hits?,
                gets: gets?,
            });
        }
        Ok(&self.samples[first..])
    }

    /// What it holds, and its hit ratio, once it has had time to grow.
    fn settled(&mut self) -> Result<[f64; 2]> {
        let samples = self.until(|seconds| Ok(seconds > 10.0))?;
        let last = &samples[samples.len().saturating_sub(20)..];
        Ok([last[last.len() - 1].held_mib, hit_percent(last)])
    }
}

fn hit_percent(samples: &[Sample]) -> f64 {
    let (first, last) = (samples[0], samples[samples.len() - 1]);
    100.0 * (last.hits - first.hits) / (last.gets - first.gets).max(1.0)
}

pub fn run(plots: &Plots) -> Result<()> {
    let cgroup = Cgroup::enter(LIMIT_MIB)?;
    let title = format!(
        "A cgroup of {LIMIT_MIB} MiB. A neighbour takes {NEIGHBOUR_MIB} MiB, and leaves again. Every value is verified."
    );
    let columns = [
        "MiB before",
        "hits before, %",
        "taken, MiB/s",
        "reclaimed, MiB/s",
        "least MiB",
        "OOM kills",
        "MiB after",
        "hits after, %",
    ];
    let mut table = Table::new(title, columns);
    for rate in RATES {
        let (bookkeeper, stop) =
            (Bookkeeper::start(2 * LIMIT_MIB, &["--elastic"])?, AtomicBool::new(false));
        let mut watch =
            Watch { client: bookkeeper.attach()?, began: Instant::now(), samples: Vec::new() };
        let cells = thread::scope(|scope| {
            let client = scope.spawn(|| read_through(&bookkeeper.attach()?, &stop));
            let cells = visit(&mut watch, &bookkeeper, &cgroup, rate);
            stop.store(true, Relaxed);
            client.join().map_err(|_| anyhow!("the client panicked"))?.and(cells)
        })?;
        table.add(format!("at {rate} MiB/s"), cells.map(Cell::Number));
        if rate == RATES[0] {
            let held = watch
                .samples
                .iter()
                .map(|sample| (sample.seconds, 100.0 * sample.held_mib / LIMIT_MIB as f64));
            let hits =
                watch.samples.windows(5).map(|samples| (samples[4].seconds, hit_percent(samples)));
            let lines = vec![
                ("held, of the cgroup".into(), held.collect()),
                ("hits".into(), hits.collect()),
            ];
            plots.write(
                "elastic",
                &Chart {
                    title: "A neighbour takes 700 MiB of 1 GiB",
                    axes: ["seconds", "percent"],
                    lines,
                    categories: &[],
                },
            )?;
        }
    }
    table.publish("elastic", plots)
}

fn visit(
    watch: &mut Watch,
    bookkeeper: &Bookkeeper,
    cgroup: &Cgroup,
    rate: f64,
) -> Result<[f64; 8]> {
    let ([held_before, hits_before], kills) = (watch.settled()?, cgroup.oom_kills()?);
    let mut command = Process::command_for("neighbour", bookkeeper)?;
    let mut neighbour = Process::spawn(command.arg(rate.to_string()).stdout(Stdio::piped()))?;
    let samples = watch.until(|_| Ok(neighbour.0.try_wait()?.is_some()))?;
    let slope = |pair: &[Sample]| {
        (pair[0].held_mib - pair[1].held_mib) / (pair[1].seconds - pair[0].seconds)
    };
    let reclaimed = samples.windows(2).map(slope).fold(0.0, f64::max);
    let least = samples.iter().map(|sample| sample.held_mib).fold(f64::MAX, f64::min);
    let said =
        neighbour.0.stdout.take().map(std::io::read_to_string).transpose()?.unwrap_or_default();
    let [held_after, hits_after] = watch.settled()?;
    let kills = (cgroup.oom_kills()? - kills) as f64;
    Ok([
        held_before,
        hits_before,
        said.trim().parse().unwrap_or(0.0),
        reclaimed,
        least,
        kills,
        held_after,
        hits_after,
    ])
}

fn read_through(client: &Client, stop: &AtomicBool) -> Result<()> {
    let (mut rng, mut found, mut right) =
        (SmallRng::seed_from_u64(1), [0; VALUE_BYTES], [0; VALUE_BYTES]);
    for key in ranks(KEYS, 0.8, &mut rng)
        .map(|rank| key(b"item", rank))
        .take_while(|_| !stop.load(Relaxed))
    {
        fill_for(&key, VALUE_BYTES, &mut right);
        match client.get_into(key, &mut found)? {
            Some(meta) => ensure!(found[..meta.len] == right, "a value came back wrong"),
            None => client.set(key, right)?,
        }
    }
    Ok(())
}

/// Allocating shared memory is charged like any other, and is several times as fast as touching
/// pages. Prints the rate that it reached.
pub fn take_memory(mib_per_second: f64) -> Result<()> {
    // If anyone is to be killed, it is the neighbour.
    std::fs::write("/proc/self/oom_score_adj", "1000")?;
    let (began, taken) = (Instant::now(), tempfile::tempfile_in("/dev/shm")?);
    for mib in 0..NEIGHBOUR_MIB {
        thread::sleep(
            Duration::from_secs_f64(mib as f64 / mib_per_second).saturating_sub(began.elapsed()),
        );
        nix::fcntl::posix_fallocate(&taken, (mib as i64) << 20, 1 << 20)?;
    }
    println!("{}", NEIGHBOUR_MIB as f64 / began.elapsed().as_secs_f64());
    thread::sleep(Duration::from_secs(2));
    Ok(())
}
