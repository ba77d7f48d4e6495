//! Throughput over sockets, beside the real memcached.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Args, value_parser};
use indicatif::ProgressBar;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::server::{Bookkeeper, Process, scratch_dir};
use crate::summary::Summary;

const KEYS: usize = 100_000;
const VALUE_BYTES: usize = 128;
const HEAP_MIB: usize = 256;
const MOST_CONNECTIONS: usize = 10_000;
/// Connections, and how many requests each has under way.
const SHAPES: [(usize, usize); 4] = [(1, 1), (32, 1), (8, 64), (MOST_CONNECTIONS, 1)];
const ROUND: Duration = Duration::from_millis(500);

#[derive(Debug, Args)]
pub struct Options {
    /// How many times each figure is measured
    #[arg(long, default_value_t = 7, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// How many threads each server gets
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u32).range(1..=64))]
    threads: u32,
}

#[derive(Clone, Debug)]
enum Address {
    Unix(PathBuf),
    Tcp(u16),
}

impl Address {
    fn flags(&self, options: &Options) -> Vec<String> {
        let place = match self {
            Self::Unix(path) => format!("-s{}", path.display()),
            Self::Tcp(port) => format!("-l127.0.0.1:{port}"),
        };
        vec![place, format!("-c{}", MOST_CONNECTIONS + 200), format!("-t{}", options.threads)]
    }

    /// Reading and writing are the same calls for both kinds.
    fn connect(&self) -> Result<UnixStream> {
        Ok(match self {
            Self::Unix(path) => UnixStream::connect(path)?,
            Self::Tcp(port) => {
                let socket = TcpStream::connect(("127.0.0.1", *port))?;
                socket.set_nodelay(true)?;
                OwnedFd::from(socket).into()
            }
        })
    }
}

/// Requests that are sent together, and the replies that must come.
#[derive(Default)]
struct Batch {
    requests: Vec<u8>,
    replies: Vec<u8>,
}

impl Batch {
    fn of(calls: impl Iterator<Item = (usize, bool)>) -> Self {
        let mut batch = Self::default();
        for (key, is_set) in calls {
            let value = format!("{VALUE_BYTES}\r\n{key:0VALUE_BYTES$}\r\n");
            let (request, reply) = if is_set {
                (format!("set key:{key} 0 0 {value}"), "STORED\r\n".into())
            } else {
                (format!("get key:{key}\r\n"), format!("VALUE key:{key} 0 {value}END\r\n"))
            };
            batch.requests.extend(request.bytes());
            batch.replies.extend(reply.bytes());
        }
        batch
    }
}

pub fn run(options: &Options) -> Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    ensure!(hard as usize > MOST_CONNECTIONS + 1000, "raise the hard limit on open files to 12000");
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?;
    println!(
        "Thousands of requests a second: the median of {} rounds, with their range.",
        options.rounds
    );
    println!(
        "{KEYS} keys, {VALUE_BYTES} B values, 90% get, {} threads a server. Replies are verified.\n",
        options.threads
    );
    println!("socket  connections  pipeline  {:>22}  {:>22}  ratio", "libkv", "memcached");
    let dir = scratch_dir()?;
    compare("unix", ["ours", "theirs"].map(|name| Address::Unix(dir.path().join(name))), options)?;
    let free = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
    let ports = [free[0].local_addr()?.port(), free[1].local_addr()?.port()];
    drop(free);
    compare("tcp", ports.map(Address::Tcp), options)
}

fn compare(kind: &str, addresses: [Address; 2], options: &Options) -> Result<()> {
    let flags = addresses[0].flags(options);
    let _ours = Bookkeeper::start(HEAP_MIB, &flags.iter().map(String::as_str).collect::<Vec<_>>())?;
    let (log, flags) = (tempfile::NamedTempFile::new()?, addresses[1].flags(options));
    let mut theirs = Process::memcached(HEAP_MIB, &flags, log.path())?;
    for address in &addresses {
        let socket = [theirs.await_service(log.path(), || address.connect())?];
        for first in (0..KEYS).step_by(100) {
            exchange(&socket, &[Batch::of((first..first + 100).map(|key| (key, true)))])?;
        }
    }
    let mut rng = SmallRng::seed_from_u64(1);
    for (connections, depth) in SHAPES {
        let mut call = || (rng.random_range(0..KEYS), rng.random_ratio(1, 10));
        let batch = |_| Batch::of(std::iter::repeat_with(&mut call).take(depth));
        let batches: Vec<_> =
            (0..(KEYS / depth).next_multiple_of(connections)).map(batch).collect();
        let (progress, mut rates) = (ProgressBar::new(options.rounds.into()), [vec![], vec![]]);
        for _ in progress.wrap_iter(0..options.rounds) {
            for (address, rates) in addresses.iter().zip(&mut rates) {
                rates.push(
                    batches_per_second(address, connections, &batches)? * depth as f64 / 1000.0,
                );
            }
        }
        progress.finish_and_clear();
        let [ours, theirs] = rates.map(Summary::of);
        let ratio = ours.median / theirs.median;
        println!(
            "{kind:<6}  {connections:>11}  {depth:>8}  {ours:>22}  {theirs:>22}  {ratio:>5.2}"
        );
    }
    Ok(())
}

fn batches_per_second(address: &Address, connections: usize, batches: &[Batch]) -> Result<f64> {
    let sockets = (0..connections).map(|_| address.connect()).collect::<Result<Vec<_>>>()?;
    exchange(&sockets, batches)?;
    let (began, mut done) = (Instant::now(), 0);
    for wave in batches.chunks(connections).cycle().take_while(|_| began.elapsed() < ROUND) {
        exchange(&sockets, wave)?;
        done += wave.len();
    }
    Ok(done as f64 / began.elapsed().as_secs_f64())
}

/// Sends a batch on each socket, and then reads all the replies.
fn exchange(sockets: &[UnixStream], batches: &[Batch]) -> Result<()> {
    sockets
        .iter()
        .zip(batches)
        .try_for_each(|(mut socket, batch)| socket.write_all(&batch.requests))?;
    let mut replies = Vec::new();
    for (mut socket, batch) in sockets.iter().zip(batches) {
        replies.resize(batch.replies.len(), 0);
        socket.read_exact(&mut replies)?;
        ensure!(replies == batch.replies, "a wrong reply: {}", replies.escape_ascii());
    }
    Ok(())
}
