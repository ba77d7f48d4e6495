//! How much a full cache holds for the memory that it really takes, beside memcached.

use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::Args;
use indicatif::ProgressIterator;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::plot::{Chart, Plots};
use crate::server::{Bookkeeper, Process, heap_size, scratch_dir};
use crate::shifts::{LARGEST_VALUE_BYTES, SHIFTS, Shift};

const KEY_BYTES: usize = 23;
const TINY: Shift = Shift { name: "25 B", before: 25..=25, deleted_percent: 0, after: None };
const BATCH_KEYS: usize = 200;

#[derive(Debug, Args)]
pub struct Options {
    /// The value of -m for both servers
    #[arg(short = 'm', long, default_value_t = 128, value_parser = heap_size())]
    memory: usize,
    #[command(flatten)]
    plots: Plots,
}

/// What is found right after the last write.
struct Holding {
    items: usize,
    bytes: usize,
}

pub fn run(options: &Options) -> Result<()> {
    println!(
        "-m {}, {KEY_BYTES}-byte keys. Each phase writes as many bytes of keys and values as -m.",
        options.memory
    );
    println!("Items per MiB held, and the share of that memory which is keys and values.\n");
    println!("workload             libkv         memcached");
    let mut lines = [Vec::new(), Vec::new()];
    for (position, shift) in [&TINY].into_iter().chain(&SHIFTS).enumerate() {
        let dir = scratch_dir()?;
        let [ours, theirs, log] = ["ours", "theirs", "log"].map(|name| dir.path().join(name));
        let bookkeeper = Bookkeeper::start(options.memory, &[&format!("-s{}", ours.display())])?;
        let mut memcached =
            Process::memcached(options.memory, &[format!("-s{}", theirs.display())], &log)?;
        memcached.await_service(&log, || Ok(UnixStream::connect(&theirs)?))?;
        let results = [
            (exercise(&ours, shift, options.memory)?, bookkeeper.held_mib()?),
            (exercise(&theirs, shift, options.memory)?, memcached.held_mib()?),
        ];
        print!("{:<8}", shift.name);
        for ((holding, mib), line) in results.into_iter().zip(&mut lines) {
            let share = 100.0 * holding.bytes as f64 / (mib * f64::from(1 << 20));
            print!("{:>11.0} {share:>5.1}%", holding.items as f64 / mib);
            line.push((position as f64, share));
        }
        println!();
    }
    let categories: Vec<_> = [&TINY].into_iter().chain(&SHIFTS).map(|shift| shift.name).collect();
    let lines = ["libkv", "memcached"].map(String::from).into_iter().zip(lines).collect();
    let axes = ["workload", "keys and values, % of memory"];
    options.plots.write(
        "memory",
        &Chart {
            title: "A full cache, right after a size shift",
            axes,
            lines,
            categories: &categories,
        },
    )
}

/// Both servers are driven over a socket, pipelined, so that they get the very same requests.
fn exercise(socket: &Path, shift: &Shift, mib: usize) -> Result<Holding> {
    let socket = UnixStream::connect(socket)?;
    let (mut out, mut rng) = (BufWriter::new(&socket), SmallRng::seed_from_u64(1));
    let (value, mut keys) = ("v".repeat(LARGEST_VALUE_BYTES), 0);
    for (phase, sizes) in [&shift.before].into_iter().chain(&shift.after).enumerate() {
        for number in (0..keys).filter(|_| phase > 0 && shift.deletes(&mut rng)) {
            write!(out, "delete {number:0KEY_BYTES$} noreply\r\n")?;
        }
        let mut written = 0;
        while written < mib << 20 {
            let len = rng.random_range(sizes.clone());
            write!(out, "set {keys:0KEY_BYTES$} 0 0 {len} noreply\r\n{}\r\n", &value[..len])?;
            (keys, written) = (keys + 1, written + KEY_BYTES + len);
        }
    }
    let (mut input, mut holding, mut line) =
        (BufReader::new(&socket), Holding { items: 0, bytes: 0 }, String::new());
    for first in (0..keys).step_by(BATCH_KEYS).progress() {
        let batch: String = (first..keys.min(first + BATCH_KEYS))
            .map(|number| format!(" {number:0KEY_BYTES$}"))
            .collect();
        write!(out, "get{batch}\r\n").and_then(|()| out.flush())?;
        while input.read_line(&mut line).map(|_| line != "END\r\n")? {
            let len: usize = line.split_whitespace().nth(3).context("no value follows")?.parse()?;
            line.clear();
            input.by_ref().take(len as u64 + 2).read_to_string(&mut line)?;
            ensure!(line.trim_end() == &value[..len], "a wrong value");
            line.clear();
            holding = Holding { items: holding.items + 1, bytes: holding.bytes + KEY_BYTES + len };
        }
        line.clear();
    }
    Ok(holding)
}
