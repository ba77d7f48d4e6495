//! `kv-bookkeeper`: creates the heap, admits clients to it, and cleans it.

mod control;
mod daemon;
mod home;
mod log;
mod options;
mod pool;
mod process;
mod server;
mod size;

use std::process::ExitCode;

use clap::Parser;

use crate::options::Options;

fn main() -> ExitCode {
    let options = Options::parse();
    log::start();
    match daemon::run(options) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("kv-bookkeeper: {error:#}");
            ExitCode::FAILURE
        }
    }
}
