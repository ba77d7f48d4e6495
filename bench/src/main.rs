//! `kv-bench`: every figure in the documentation comes from here. Each benchmark starts its own
//! servers, and leaves nothing behind.

mod attach;
mod calls;
mod cgroup;
mod churn;
mod cleaning;
mod cpus;
mod curve;
mod durable;
mod elastic;
mod latency;
mod memory;
mod misses;
mod peers;
mod plot;
mod prefix;
mod recovery;
mod replay;
mod server;
mod shares;
mod shifts;
mod simulated;
mod sockets;
mod stalls;
mod standalone;
mod store;
mod summary;
mod table;
mod tiers;
mod trace;
mod workload;
mod ycsb;

use std::process::ExitCode;

use clap::Parser;

/// Measures libkv beside its peers
#[derive(Debug, Parser)]
#[command(version)]
enum Command {
    /// Time get, set, delete and incr, beside other caches and in each mode
    Latency(latency::Options),
    /// Run YCSB's workloads from several processes
    Ycsb(ycsb::Options),
    /// Time attaching to heaps of several sizes
    Attach(attach::Options),
    /// Measure what a backup costs, what its cleaning writes, and how fast it restores
    Durable(durable::Options),
    /// Let a neighbour take memory from an elastic cache. It needs to make a cgroup
    Elastic(plot::Plots),
    /// Let three applications share too little memory, beside fixed splits
    Shares(plot::Plots),
    /// Measure placement in two tiers, beside extstore, and the cost of write-backs
    Tiers(tiers::Options),
    /// Replay a trace from several processes, and verify every value
    Replay(replay::Options),
    /// Find a trace's miss ratio at several sizes, beside memcached
    Curve(curve::Options),
    /// Compare misses with S3-FIFO and memcached, on traces and on a load that turns
    Misses(misses::Options),
    /// Count what a full cache holds, with tiny values and after size shifts, beside memcached
    Memory(memory::Options),
    /// Run the size shifts with eviction off, in a log that is nearly full
    Churn(churn::Options),
    /// Measure write throughput against utilisation, and what cleaning adds to a set
    Cleaning(cleaning::Options),
    /// Time batches, large values and sets with a backup, each beside its plain counterpart
    Calls(calls::Options),
    /// Time deleting by prefix, when no key, a few or all of them match
    Prefix(prefix::Options),
    /// Time how soon a new bookkeeper serves after the last one is killed
    Recovery(recovery::Options),
    /// Measure how much stopped processes, and a crowd of them, hold up the others
    Stalls(stalls::Options),
    /// Time calls on a full cache that has no bookkeeper, beside one that has
    Standalone(plot::Plots),
    /// Measure throughput over sockets beside memcached
    Sockets(sockets::Options),
    #[command(hide = true)]
    ReplayWorker,
    #[command(hide = true)]
    StallsWriter { keys: usize },
    #[command(hide = true)]
    YcsbWorker(ycsb::Worker),
    #[command(hide = true)]
    Neighbour { mib_per_second: f64 },
}

fn main() -> ExitCode {
    kv_manual::write_if_asked::<Command>();
    // As when `head` has seen enough. Unwinding still removes the servers and their files.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic.to_string().contains("Broken pipe") {
            report_panic(panic);
        }
    }));
    let result = match Command::parse() {
        Command::Latency(options) => latency::run(&options),
        Command::Ycsb(options) => ycsb::run(&options),
        Command::Attach(options) => attach::run(&options),
        Command::Durable(options) => durable::run(&options),
        Command::Elastic(plots) => elastic::run(&plots),
        Command::Shares(plots) => shares::run(&plots),
        Command::Tiers(options) => tiers::run(&options),
        Command::YcsbWorker(worker) => worker.work(),
        Command::Neighbour { mib_per_second } => elastic::take_memory(mib_per_second),
        Command::Replay(options) => replay::run(&options),
        Command::Curve(options) => curve::run(&options),
        Command::Misses(options) => misses::run(&options),
        Command::Memory(options) => memory::run(&options),
        Command::Churn(options) => churn::run(&options),
        Command::Cleaning(options) => cleaning::run(&options),
        Command::Calls(options) => calls::run(&options),
        Command::Prefix(options) => prefix::run(&options),
        Command::Recovery(options) => recovery::run(&options),
        Command::Stalls(options) => stalls::run(&options),
        Command::StallsWriter { keys } => stalls::write_when_told(keys),
        Command::Standalone(plots) => standalone::run(&plots),
        Command::Sockets(options) => sockets::run(&options),
        Command::ReplayWorker => replay::work(),
    };
    result.map_or_else(
        |error| {
            eprintln!("kv-bench: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
