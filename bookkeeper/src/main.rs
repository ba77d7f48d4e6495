//! `kv-bookkeeper`: creates the heap, admits clients to it, and cleans it.

mod config;
mod control;
mod daemon;
mod home;
mod log;
mod metrics;
mod options;
mod pool;
mod process;
mod server;
mod size;
mod systemd;

use std::process::ExitCode;

use clap::CommandFactory;

use crate::options::Options;

fn main() -> ExitCode {
    kv_manual::write_if_asked::<Options>();
    let matches = Options::command().get_matches();
    log::start();
    match start(&matches) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("kv-bookkeeper: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn start(matches: &clap::ArgMatches) -> anyhow::Result<()> {
    let sources = config::Sources::new(matches)?;
    let values = sources.read()?;
    let options = values.options()?;
    log::set_verbosity(options.verbose.into());
    options.notices.iter().for_each(|notice| tracing::warn!("{notice}"));
    if matches.get_flag("check") {
        let spec = options.spec(&kv_control::Folder::own(), kv_control::DEFAULT_POOL)?;
        return spec.geometry(Some(kv_store::Geometry::MAX_HEAP_BYTES)).map(drop);
    }
    daemon::run(&options, sources, values)
}
