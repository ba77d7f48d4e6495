//! `kv-bench`: every figure in the documentation comes from here. Each benchmark starts its own
//! servers, and leaves nothing behind.

mod cpus;
mod latency;
mod peers;
mod recovery;
mod replay;
mod server;
mod sockets;
mod summary;
mod workload;

use std::process::ExitCode;

use clap::Parser;

/// Measures libkv beside its peers
#[derive(Debug, Parser)]
#[command(version)]
enum Command {
    /// Time get, set, delete and incr beside memcached on a unix socket
    Latency(latency::Options),
    /// Replay a trace from several processes, and verify every value
    Replay(replay::Options),
    /// Time how soon others go on after a client or the bookkeeper is killed
    Recovery(recovery::Options),
    /// Measure throughput over sockets beside memcached
    Sockets(sockets::Options),
    #[command(hide = true)]
    ReplayWorker(replay::WorkerOptions),
    #[command(hide = true)]
    RecoveryVictim,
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
        Command::Replay(options) => replay::run(&options),
        Command::Recovery(options) => recovery::run(&options),
        Command::Sockets(options) => sockets::run(&options),
        Command::ReplayWorker(options) => replay::work(&options),
        Command::RecoveryVictim => recovery::write_until_killed(),
    };
    result.map_or_else(
        |error| {
            eprintln!("kv-bench: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
