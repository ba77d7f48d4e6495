//! `kv-bookkeeper`: creates the heap, admits clients to it, and cleans it.

mod allocator;
mod check;
mod clock;
mod config;
mod control;
mod daemon;
mod down;
mod dry_run;
mod governor;
mod limits;
mod locked_folder;
mod log;
mod memory;
mod metrics;
mod options;
mod paths;
mod pool;
mod pools;
mod process;
mod security;
mod server;
mod size;
mod slow_disk;
mod startup;
mod supervisor;
mod systemd;
mod thread_number;
mod user_namespace;

use std::process::ExitCode;

use clap::CommandFactory;

use crate::options::Options;

fn main() -> ExitCode {
    kv_manual::write_if_asked::<Options>();
    let matches = Options::command().get_matches();
    allocator::spare_address_space();
    allocator::give_large_blocks_back();
    log::start();
    paths::note_working_directory();
    match start(&matches) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("kv-bookkeeper: {}", limits::explain(&error));
            ExitCode::FAILURE
        }
    }
}

fn start(matches: &clap::ArgMatches) -> anyhow::Result<()> {
    let sources = config::Sources::new(matches)?;
    let configuration = sources.read()?;
    let options = configuration.top.options()?;
    log::set_verbosity(options.verbose.into());
    for notice in &options.notices {
        tracing::warn!("{notice}");
    }
    configuration.memcached.log_notices();
    if matches.get_flag("check") {
        return check::start(&options, configuration, sources.has_file());
    }
    daemon::run(&options, sources, configuration)
}
