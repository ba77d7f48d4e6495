//! Mean latency of one thread's calls. The caches take turns, round by round, on the same set of keys.

use std::collections::HashSet;
use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;
use clap::builder::RangedU64ValueParser;
use indicatif::ProgressBar;
use libkv_client::Client;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::cpus::Pinned;
use crate::peers::{Cache, Memcached};
use crate::server::{Bookkeeper, scratch_dir};
use crate::summary::Summary;
use crate::workload::{Key, key, skewed};

const COUNTERS: usize = 1000;
const CALLS: [Call; 4] = [Call::Get, Call::Set, Call::Delete, Call::Incr];
/// Bytes per item beyond its value: the key, the header and the index.
const ITEM_OVERHEAD: usize = 48;
/// A call over a socket takes so much longer that it gets this fraction of the calls.
const SOCKET_SHARE: usize = 50;

#[derive(Debug, Args)]
pub struct Options {
    /// How many keys there are at 128 B. At 5 KiB there are a tenth as many
    #[arg(long, default_value_t = 1_000_000, value_parser = RangedU64ValueParser::<usize>::new().range(10..=1 << 31))]
    keys: usize,
    /// How many times each figure is measured
    #[arg(long, default_value_t = 7, value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    rounds: usize,
    /// Also measure through the drop-in, with every read's checksum verified, and in guarded mode
    #[arg(long)]
    modes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    Get,
    Set,
    Delete,
    Incr,
}

struct Contender {
    name: &'static str,
    cache: Box<dyn Cache>,
    /// Whether its reads, and its writes, cross a socket.
    uses_socket: [bool; 2],
    nanos: [Vec<f64>; CALLS.len()],
}

impl Contender {
    fn new(name: &'static str, cache: impl Cache + 'static, uses_socket: [bool; 2]) -> Self {
        Self { name, cache: Box::new(cache), uses_socket, nanos: Default::default() }
    }
}

pub fn run(options: &Options) -> Result<()> {
    println!(
        "Mean ns per call: the median of {} rounds, with their range. Keys are Zipf 0.99.",
        options.rounds
    );
    println!("memcached shares the client's core, which is its best case.");
    measure(options, options.keys, 128)?;
    measure(options, options.keys / 10, 5 << 10)
}

fn measure(options: &Options, keys: usize, value_bytes: usize) -> Result<()> {
    let heap_mib = ((2 * keys * (value_bytes + ITEM_OVERHEAD)) >> 20).max(16);
    let dir = scratch_dir()?;
    let socket = dir.path().join("socket");
    let bookkeeper = Bookkeeper::start(heap_mib, &[&format!("-s{}", socket.display())])?;
    let _pinned = Pinned::to_first_cpu()?;
    let mut client = bookkeeper.attach()?;
    let mut memcached = Memcached::start(heap_mib.max(64))?;
    println!(
        "\n{keys} keys, {value_bytes} B values, {heap_mib} MiB heap, protection: {}",
        client.protection()
    );

    let (mut rng, value) = (SmallRng::seed_from_u64(1), vec![b'v'; value_bytes]);
    let progress = ProgressBar::new(2 * keys as u64).with_message("filling").with_style(style());
    fill(&mut client, keys, &value, &progress)?;
    fill(&mut memcached, keys, &value, &progress)?;
    reach_steady_state(&mut client, keys, &value, &mut rng)?;
    progress.finish_and_clear();

    let mut contenders = vec![
        Contender::new("libkv", client, [false; 2]),
        Contender::new("memcached", memcached, [true; 2]),
    ];
    if options.modes {
        contenders.push(Contender::new("drop-in", Memcached::drop_in(&socket)?, [false; 2]));
        contenders.push(Contender::new(
            "verifying",
            bookkeeper.options().verify_reads(true).attach()?,
            [false; 2],
        ));
        contenders.push(Contender::new(
            "guarded",
            bookkeeper.options().guarded(true).attach()?,
            [false, true],
        ));
    }
    let progress = ProgressBar::new((options.rounds * CALLS.len()) as u64)
        .with_message("measuring")
        .with_style(style());
    for call in progress.wrap_iter((0..options.rounds).flat_map(|_| CALLS)) {
        for contender in &mut contenders {
            // Drawn afresh, or the first to run would warm the CPU's cache for the others.
            let sequence = sequence(call, keys, &mut rng);
            let slow = contender.uses_socket[usize::from(call != Call::Get)];
            let share = if slow { sequence.len().div_ceil(SOCKET_SHARE) } else { sequence.len() };
            contender.nanos[call as usize].push(time(
                &mut *contender.cache,
                call,
                &sequence[..share],
                &value,
            )?);
        }
    }
    progress.finish_and_clear();
    print_table(contenders);
    Ok(())
}

fn style() -> indicatif::ProgressStyle {
    indicatif::ProgressStyle::with_template("{msg} {wide_bar} {percent}%")
        .expect("the template is valid")
}

fn fill(cache: &mut dyn Cache, keys: usize, value: &[u8], progress: &ProgressBar) -> Result<()> {
    progress.wrap_iter(0..keys).try_for_each(|number| cache.set(&key(b"item", number), value))?;
    (0..COUNTERS).try_for_each(|number| cache.set(&key(b"hits", number), b"0"))
}

/// Writes until the log has wrapped, so that sets are measured with the cleaner at work.
fn reach_steady_state(
    client: &mut Client,
    keys: usize,
    value: &[u8],
    rng: &mut SmallRng,
) -> Result<()> {
    let heap_bytes = client.stats()?.get("limit_maxbytes").unwrap_or(0) as usize;
    let mut numbers = skewed(keys, rng).take(2 * heap_bytes / (value.len() + ITEM_OVERHEAD));
    numbers.try_for_each(|number| Cache::set(client, &key(b"item", number), value))
}

fn sequence(call: Call, keys: usize, rng: &mut SmallRng) -> Vec<Key> {
    let (calls, mut seen) = (keys.clamp(100_000, 1_000_000), HashSet::new());
    let (prefix, keys) = if call == Call::Incr { (b"hits", COUNTERS) } else { (b"item", keys) };
    let numbers =
        skewed(keys, rng).take(calls).filter(|&number| call != Call::Delete || seen.insert(number));
    numbers.map(|number| key(prefix, number)).collect()
}

fn time(cache: &mut dyn Cache, call: Call, sequence: &[Key], value: &[u8]) -> Result<f64> {
    let mut out = vec![0; value.len()];
    let began = Instant::now();
    for key in sequence {
        let hit = match call {
            Call::Get => cache.get(key, black_box(&mut out))? == Some(value.len()),
            Call::Set => cache.set(key, value).map(|()| true)?,
            Call::Delete => cache.delete(key)?,
            Call::Incr => cache.incr(key)?,
        };
        ensure!(hit, "{call:?} missed a key that should be there");
    }
    let nanos = began.elapsed().as_nanos() as f64 / sequence.len() as f64;
    ensure!(call != Call::Get || out == value, "a value came back wrong");
    if call == Call::Delete {
        sequence.iter().try_for_each(|key| cache.set(key, value))?;
    }
    Ok(nanos)
}

fn print_table(contenders: Vec<Contender>) {
    let names: String =
        contenders.iter().map(|contender| format!("{:>22}", contender.name)).collect();
    println!("{:8}{names}  memcached/libkv", "");
    for call in CALLS {
        let row: Vec<_> = contenders
            .iter()
            .map(|contender| Summary::of(contender.nanos[call as usize].clone()))
            .collect();
        let cells: String = row.iter().map(|summary| format!("{summary:>22}")).collect();
        println!(
            "{:8}{cells}{:>16.1}x",
            format!("{call:?}").to_lowercase(),
            row[1].median / row[0].median
        );
    }
}
