//! Miss ratios with room for a given share of the keys, beside memcached and a simulated S3-FIFO.
//!
//! Reads only ask whether the key is there, which counts as a use in both caches. `replay` and
//! `curve` fetch and verify the values, and so take far longer.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::Args;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::cpus::Pinned;
use crate::peers::Memcached;
use crate::plot::{Chart, Plots};
use crate::server::{Bookkeeper, heap_size};
use crate::simulated::s3_fifo_miss_ratio;
use crate::trace::{LARGEST_VALUE_BYTES, Trace};
use crate::workload::ranks;

const PHASE_REQUESTS: usize = 400_000;
const POPULAR_KEYS: usize = 100_000;
const EXPONENT: f64 = 0.9;
/// While recency counts, this share of the requests is for new keys.
const NEW_SHARE: f64 = 0.3;
/// The others go back by this many keys on average, with an exponential distribution.
const MEAN_DISTANCE: f64 = 8000.0;

#[derive(Debug, Args)]
pub struct Options {
    /// Files with one key per line, which may be compressed [default: a load that turns from
    /// frequency to recency and back]
    traces: Vec<PathBuf>,
    /// Run the turning load after the traces
    #[arg(long)]
    turning: bool,
    /// Values are sized so that this share of the keys would fill the cache, with no overhead
    #[arg(long, value_delimiter = ',', default_value = "1,10,30", value_parser = clap::value_parser!(u8).range(1..=100))]
    percent: Vec<u8>,
    /// The value of -m for both servers
    #[arg(short = 'm', long, default_value_t = 64, value_parser = heap_size())]
    memory: usize,
    #[command(flatten)]
    plots: Plots,
}

#[derive(Default)]
struct Load {
    name: String,
    keys: Vec<Vec<u8>>,
    numbers: HashMap<Vec<u8>, u32>,
    requests: Vec<u32>,
}

impl Load {
    fn push(&mut self, key: &[u8]) {
        let number = self.numbers.get(key).copied().unwrap_or_else(|| {
            self.numbers.insert(key.to_vec(), self.keys.len() as u32);
            self.keys.push(key.to_vec());
            self.keys.len() as u32 - 1
        });
        self.requests.push(number);
    }

    fn read(path: &Path) -> Result<Self> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = name.split('.').next().unwrap_or_default().into();
        let mut load = Self { name, ..Self::default() };
        let has_sizes = Trace::at(path.into()).read(None, |request| {
            ensure!(request.key.iter().all(u8::is_ascii_graphic), "memcached takes no such key");
            load.push(request.key);
            Ok(())
        })?;
        ensure!(!has_sizes, "{path:?} has sizes of its own; use kv-bench curve");
        ensure!(!load.keys.is_empty(), "{path:?} has no keys");
        Ok(load)
    }

    /// Popular keys, then keys that are in use only while they are new, then the first ones again.
    fn turning() -> Self {
        let (mut rng, mut newest) = (SmallRng::seed_from_u64(1), 0_usize);
        let popular: Vec<_> =
            ranks(POPULAR_KEYS, EXPONENT, &mut rng).take(2 * PHASE_REQUESTS).collect();
        let recent = (0..PHASE_REQUESTS).map(|_| {
            if rng.random_bool(NEW_SHARE) {
                newest += 1;
                return POPULAR_KEYS + newest;
            }
            let distance = -MEAN_DISTANCE * (1.0 - rng.random::<f64>()).ln();
            POPULAR_KEYS + newest.saturating_sub(distance as usize)
        });
        let (first, last) = popular.split_at(PHASE_REQUESTS);
        let mut load = Self { name: "turning".into(), ..Self::default() };
        for number in first.iter().copied().chain(recent).chain(last.iter().copied()) {
            load.push(number.to_string().as_bytes());
        }
        load
    }

    /// `misses` looks the key up, and stores it if it is absent.
    fn miss_ratio(&self, mut misses: impl FnMut(&[u8]) -> Result<bool>) -> Result<f64> {
        let mut count = 0;
        for &number in &self.requests {
            count += u32::from(misses(&self.keys[number as usize])?);
        }
        Ok(f64::from(count) / self.requests.len() as f64)
    }

    fn on_libkv(&self, mib: usize, value: &[u8]) -> Result<f64> {
        let bookkeeper = Bookkeeper::start(mib, &[])?;
        let client = bookkeeper.attach()?;
        self.miss_ratio(|key| {
            let is_absent = !client.contains(key)?;
            if is_absent {
                client.set(key, value)?;
            }
            Ok(is_absent)
        })
    }

    fn on_memcached(&self, mib: usize, value: &[u8]) -> Result<f64> {
        let _pinned = Pinned::to_first_cpu()?;
        let memcached = Memcached::start(mib)?;
        let socket = UnixStream::connect(memcached.socket()?)?;
        let (mut input, mut line, mut out) = (BufReader::new(&socket), String::new(), Vec::new());
        let size = format!(" {} q\r\n", value.len());
        self.miss_ratio(|key| {
            [b"mg ", key, b"\r\n"].iter().for_each(|part| out.extend_from_slice(part));
            (&socket).write_all(&out)?;
            out.clear();
            let is_absent = loop {
                line.clear();
                input.read_line(&mut line)?;
                match line.trim_end() {
                    "HD" => break false,
                    "EN" => break true,
                    // The last set found no room, and that key will miss again.
                    reply if reply.starts_with("SERVER_ERROR out of memory") => {}
                    reply => bail!("memcached said {reply:?}"),
                }
            };
            if is_absent {
                let set = [b"ms ", key, size.as_bytes(), value, b"\r\n"];
                set.iter().for_each(|part| out.extend_from_slice(part));
            }
            Ok(is_absent)
        })
    }
}

pub fn run(options: &Options) -> Result<()> {
    let mut loads: Vec<_> =
        options.traces.iter().map(|path| Load::read(path)).collect::<Result<_>>()?;
    if options.turning || loads.is_empty() {
        loads.push(Load::turning());
    }
    println!("Miss ratios with -m {}, and libkv's beside S3-FIFO's.", options.memory);
    println!("load         room  value, B   libkv  memcached  S3-FIFO");
    loads.iter().try_for_each(|load| compare(load, options))
}

fn compare(load: &Load, options: &Options) -> Result<()> {
    let (name, keys, mib) = (&load.name, load.keys.len(), options.memory);
    let mut lines = ["libkv", "memcached", "S3-FIFO"].map(|name| (name.to_string(), Vec::new()));
    for &percent in &options.percent {
        let capacity = (keys * usize::from(percent) / 100).max(1);
        let len = (mib << 20) / capacity;
        ensure!(
            len <= LARGEST_VALUE_BYTES,
            "{percent}% of {name}'s keys would need values of {len} bytes; lower -m, or raise --percent"
        );
        let value = vec![b'v'; len];
        let (ours, theirs) = (load.on_libkv(mib, &value)?, load.on_memcached(mib, &value)?);
        let ideal = s3_fifo_miss_ratio(&load.requests, keys, capacity);
        let excess = 100.0 * (ours / ideal - 1.0);
        println!(
            "{name:<12} {percent:>3}% {len:>9}  {ours:.4}     {theirs:.4}   {ideal:.4} {excess:>+6.1}%"
        );
        for ((_, line), ratio) in lines.iter_mut().zip([ours, theirs, ideal]) {
            line.push((f64::from(percent), ratio));
        }
    }
    let (title, axes) = (&format!("Misses on {name}"), ["room, % of the keys", "miss ratio"]);
    let chart = Chart { title, axes, lines: lines.into(), categories: &[] };
    options.plots.write(&format!("misses-{name}"), &chart)
}
