//! A trace's miss ratio against the cache's size, beside memcached and two simulated policies.

use std::collections::HashMap;

use anyhow::Result;
use clap::Args;
use indicatif::ProgressBar;

use crate::cpus::Pinned;
use crate::peers::{Cache, Memcached};
use crate::plot::{Chart, Plots};
use crate::server::{Bookkeeper, heap_size};
use crate::simulated::{lru_miss_ratio, s3_fifo_miss_ratio};
use crate::trace::{Player, Trace, TraceStats};

/// Values are sized for this heap, whichever is measured.
const REFERENCE_MIB: usize = 64;

#[derive(Debug, Args)]
pub struct Options {
    #[command(flatten)]
    trace: Trace,
    /// The values of -m. Without sizes in the trace, a tenth of its keys would fill 64
    #[arg(short = 'm', long, value_delimiter = ',', default_value = "16,32,64,128,256", value_parser = heap_size())]
    memory: Vec<usize>,
    #[command(flatten)]
    plots: Plots,
}

pub fn run(options: &Options) -> Result<()> {
    let stats = options.trace.scan(REFERENCE_MIB)?;
    println!(
        "{} requests for {} keys. Miss ratios, and the MiB really held.",
        stats.requests, stats.keys
    );
    println!("     -m   libkv   held  memcached   held  S3-FIFO     LRU");
    let numbered = numbered(&options.trace, &stats)?;
    let mut lines = [Vec::new(), Vec::new()];
    for &mib in &options.memory {
        let bookkeeper = Bookkeeper::start(mib, &[])?;
        let _pinned = Pinned::to_first_cpu()?;
        let mut memcached = Memcached::start(mib)?;
        let ours = miss_ratio(&options.trace, &stats, &mut bookkeeper.attach()?)?;
        let theirs = miss_ratio(&options.trace, &stats, &mut memcached)?;
        let held = [bookkeeper.held_mib()?, memcached.held_mib()?];
        print!("{mib:>7}  {ours:.4} {:>6.1}     {theirs:.4} {:>6.1}", held[0], held[1]);
        if let Some(value_bytes) = stats.value_bytes {
            for policy in [s3_fifo_miss_ratio, lru_miss_ratio] {
                print!("   {:.4}", policy(&numbered, stats.keys, (mib << 20) / value_bytes.max(1)));
            }
        }
        println!();
        lines[0].push((held[0], ours));
        lines[1].push((held[1], theirs));
    }
    let name = options.trace.trace.file_name().unwrap_or_default().to_string_lossy();
    let name = name.split('.').next().unwrap_or_default();
    let lines = ["libkv", "memcached"].map(String::from).into_iter().zip(lines).collect();
    let chart = Chart {
        title: &format!("Misses on {name}"),
        axes: ["MiB held", "miss ratio"],
        lines,
        categories: &[],
    };
    options.plots.write(&format!("misses-{name}"), &chart)
}

/// Each request's key as a number. Empty for a trace with sizes, which the simulations know nothing of.
fn numbered(trace: &Trace, stats: &TraceStats) -> Result<Vec<u32>> {
    let (mut numbers, mut requests) = (HashMap::new(), Vec::new());
    if stats.value_bytes.is_some() {
        trace.read(None, |request| {
            let next = numbers.len() as u32;
            requests.push(*numbers.entry(rapidhash::v3::rapidhash_v3(request.key)).or_insert(next));
            Ok(())
        })?;
    }
    Ok(requests)
}

fn miss_ratio(trace: &Trace, stats: &TraceStats, cache: &mut dyn Cache) -> Result<f64> {
    let (mut player, progress) = (Player::new(), ProgressBar::new(stats.requests));
    trace.read(stats.value_bytes, |request| {
        progress.inc(1);
        player.play(cache, request)
    })?;
    progress.finish_and_clear();
    Ok(player.misses as f64 / player.gets.max(1) as f64)
}
