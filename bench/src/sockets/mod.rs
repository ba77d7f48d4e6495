//! Throughput over sockets, beside the real memcached.

mod client;

use std::net::TcpListener;
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, mpsc};
use std::thread::{self, Scope};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use indicatif::ProgressBar;
use kv_credentials::{client_config, read_certificates};
use nix::sched::{CloneFlags, unshare};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rustls::ClientConfig;

use crate::server::{Bookkeeper, Process, scratch_dir};
use crate::summary::Summary;
use client::{Address, Batch, VALUE_BYTES, exchange, run_round};

const KEYS: usize = 100_000;
const HEAP_MIB: usize = 256;
const MOST_CONNECTIONS: usize = 10_000;
/// Connections, and how many requests each has under way.
const SHAPES: [(usize, usize); 4] = [(1, 1), (32, 1), (8, 64), (MOST_CONNECTIONS, 1)];

#[derive(Debug, Args)]
pub struct Options {
    /// How many times each figure is measured
    #[arg(long, default_value_t = 7, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// How many threads each server gets
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u32).range(1..=64))]
    threads: u32,
    /// The kinds of socket to measure
    #[arg(long, value_delimiter = ',', default_value = "unix,tcp,tls")]
    sockets: Vec<Kind>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Kind {
    Unix,
    Tcp,
    Tls,
}

/// What one round has measured.
struct Round {
    batches_per_second: f64,
    server_seconds_per_batch: f64,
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
        "{KEYS} keys, {VALUE_BYTES} B values, 90% get, {} threads a server. Replies are verified.",
        options.threads
    );
    println!("The last column has each server's CPU time for a request, in microseconds.\n");
    println!("socket  connections  pipeline  {:>22}  {:>22}  ratio  CPU", "libkv", "memcached");
    let dir = scratch_dir()?;
    for &kind in &options.sockets {
        let mut flags =
            vec![format!("-c{}", MOST_CONNECTIONS + 200), format!("-t{}", options.threads)];
        let addresses = match kind {
            Kind::Unix => ["ours", "theirs"].map(|name| Address::Unix(dir.path().join(name))),
            Kind::Tcp => free_ports()?.map(Address::Tcp),
            Kind::Tls => {
                let config = make_certificate(dir.path())?;
                let dir = dir.path().display();
                flags.extend([
                    "-Z".into(),
                    format!("-ossl_chain_cert={dir}/cert,ssl_key={dir}/key"),
                ]);
                free_ports()?.map(|port| Address::Tls(port, config.clone()))
            }
        };
        compare(&format!("{kind:?}").to_lowercase(), &addresses, &flags, options)?;
    }
    Ok(())
}

fn free_ports() -> Result<[u16; 2]> {
    let free = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
    Ok([free[0].local_addr()?.port(), free[1].local_addr()?.port()])
}

/// Returns the settings of a client that trusts it.
fn make_certificate(dir: &Path) -> Result<Arc<ClientConfig>> {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
                   -addext subjectAltName=DNS:localhost -keyout key -out cert";
    let made = Command::new("openssl").args(request.split(' ')).current_dir(dir).output();
    let made = made.context("install Debian's openssl")?;
    ensure!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
    client_config(read_certificates(&dir.join("cert"))?, None)
}

fn compare(
    kind: &str,
    addresses: &[Address; 2],
    flags: &[String],
    options: &Options,
) -> Result<()> {
    let [our_flags, their_flags] = addresses.each_ref().map(|it| [flags, &[it.flag()]].concat());
    let ours =
        Bookkeeper::start(HEAP_MIB, &our_flags.iter().map(String::as_str).collect::<Vec<_>>())?;
    let log = tempfile::NamedTempFile::new()?;
    let mut theirs = Process::memcached(HEAP_MIB, &their_flags, log.path())?;
    for address in addresses {
        let mut stream = [theirs.await_service(log.path(), || address.connect())?];
        for first in (0..KEYS).step_by(100) {
            exchange(&mut stream, &[Batch::of((first..first + 100).map(|key| (key, true)))])?;
        }
    }
    ours.await_rest()?;
    let servers = [(&addresses[0], ours.pid()?), (&addresses[1], theirs.pid())];
    let mut rng = SmallRng::seed_from_u64(1);
    for (connections, depth) in SHAPES {
        let mut call = || (rng.random_range(0..KEYS), rng.random_ratio(1, 10));
        let batch = |_| Batch::of(std::iter::repeat_with(&mut call).take(depth));
        let batches: Vec<_> =
            (0..(KEYS / depth).next_multiple_of(connections)).map(batch).collect();
        let rounds = measure_by_turns(servers, connections, &batches, options.rounds)?;
        let summarise = |figure: &dyn Fn(&Round) -> f64| {
            rounds.each_ref().map(|rounds| Summary::of(rounds.iter().map(figure).collect()))
        };
        let [ours, theirs] = summarise(&|it| it.batches_per_second * depth as f64 / 1000.0);
        let [our_cost, their_cost] =
            summarise(&|it| it.server_seconds_per_batch / depth as f64 * 1e6).map(|it| it.median);
        let ratio = ours.median / theirs.median;
        println!(
            "{kind:<6}  {connections:>11}  {depth:>8}  {ours:>22}  {theirs:>22}  {ratio:>5.2}  \
             {our_cost:.1} / {their_cost:.1}"
        );
    }
    Ok(())
}

fn measure_by_turns(
    servers: [(&Address, Pid); 2],
    connections: usize,
    batches: &[Batch],
    count: u32,
) -> Result<[Vec<Round>; 2]> {
    thread::scope(|scope| {
        let clients = servers.map(|server| start_client(scope, server, connections, batches));
        // The first round opens the connections, and is not counted.
        for next_round in &clients {
            next_round()?;
        }
        let (progress, mut rounds) = (ProgressBar::new(count.into()), [vec![], vec![]]);
        for _ in progress.wrap_iter(0..count) {
            for (next_round, rounds) in clients.iter().zip(&mut rounds) {
                rounds.push(next_round()?);
            }
        }
        progress.finish_and_clear();
        Ok(rounds)
    })
}

/// Returns the function that has it run a round. It is a thread with descriptors of its own, so that
/// both servers' connections can stay open within one limit on open files.
fn start_client<'scope>(
    scope: &'scope Scope<'scope, '_>,
    (address, server): (&'scope Address, Pid),
    connections: usize,
    batches: &'scope [Batch],
) -> impl Fn() -> Result<Round> {
    let ((order, orders), (report, reports)) = (mpsc::channel(), mpsc::channel());
    scope.spawn(move || {
        let serve = || {
            unshare(CloneFlags::CLONE_FILES)?;
            let cpu_time = || clock_gettime(clock_getcpuclockid(server)?);
            let mut streams = Vec::new();
            for () in orders {
                while streams.len() < connections {
                    streams.push(address.connect()?);
                }
                let before = cpu_time()?;
                let (done, took) = run_round(&mut streams, batches)?;
                let spent = std::time::Duration::from(cpu_time()? - before);
                let _ = report.send(Ok(Round {
                    batches_per_second: done as f64 / took.as_secs_f64(),
                    server_seconds_per_batch: spent.as_secs_f64() / done as f64,
                }));
            }
            anyhow::Ok(())
        };
        if let Err(error) = serve() {
            let _ = report.send(Err(error));
        }
    });
    move || {
        let _ = order.send(());
        reports.recv()?
    }
}
