//! `kv-bookkeeper`: creates the heap, admits clients to it, and cleans it.

mod control;
mod daemon;
mod home;
mod options;
mod pool;
mod size;

use std::process::ExitCode;

use clap::Parser;
use tracing::Level;

use crate::options::Options;

fn main() -> ExitCode {
    let options = Options::parse();
    let level = if options.verbose > 0 { Level::DEBUG } else { Level::INFO };
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_max_level(level)
        .log_internal_errors(false)
        .init();
    match daemon::run(&options) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("kv-bookkeeper: {error:#}");
            ExitCode::FAILURE
        }
    }
}
