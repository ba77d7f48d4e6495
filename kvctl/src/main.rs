//! `kvctl`: uses, inspects and repairs a cache from the command line.

#![forbid(unsafe_code)]

mod backup;
mod check;
mod cli;
mod clients;
mod config;
mod doctor;
mod down;
mod escaping;
mod heap;
mod hot;
mod items;
mod pools;
mod run;
mod stats;
mod stop;
mod top;
mod transfer;

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Parser;
use kv_control::{DEFAULT_POOL, Folder};
use libkv_client::Options;
use libkv_client::internal::without_creating;

use crate::cli::{Cli, Command};
use crate::heap::Target;

const SYNC_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(30);

/// How a command that ran to its end came out.
pub enum Verdict {
    Yes,
    /// With what to tell the user: the key was not found, say, or the heap is not sound.
    No(String),
}

fn main() -> ExitCode {
    kv_manual::write_if_asked::<Cli>();
    let cli = Cli::parse();
    let mut out = BufWriter::new(io::stdout().lock());
    let result = run(cli, &mut out);
    let result = match (out.flush(), result) {
        (Err(error), Ok(Verdict::Yes)) => Err(error.into()),
        (_, result) => result,
    };
    let (code, message) = match result {
        Ok(Verdict::Yes) => return ExitCode::SUCCESS,
        Ok(Verdict::No(reason)) => (1, reason),
        // As when `head` has seen enough.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            return ExitCode::SUCCESS;
        }
        Err(error) => (2, format!("{error:#}")),
    };
    let _ = writeln!(io::stderr(), "kvctl: {message}");
    ExitCode::from(code)
}

fn run(cli: Cli, out: &mut impl Write) -> Result<Verdict> {
    let folder = cli.dir.as_deref().map_or_else(Folder::find, Folder::at);
    let pool = cli.pool.clone().unwrap_or_else(kv_control::pool_from_environment);
    let target = Target { folder, pool: pools::name(&pool).map_err(anyhow::Error::msg)? };
    let names_pool = cli.pool.is_some() || pool != DEFAULT_POOL;
    let options = || Options::new().dir(target.folder.path()).pool(&pool);
    let attach = || options().attach();
    match cli.command {
        Command::Item(command) => items::run(&attach()?, command, out),
        Command::Sync => {
            without_creating(options()).lock_timeout(SYNC_TIMEOUT).attach()?.sync()?;
            Ok(Verdict::Yes)
        }
        Command::Backup(command) => backup::run(&target, command, out),
        Command::Stats { json } => stats::run(&attach()?, json, out),
        Command::Clients { json } => clients::run(&target, json, out),
        Command::Check { file, repair } => check::run(&target, file.as_deref(), repair, out),
        Command::Run(command) => run::run(&command, cli.dir.as_deref()),
        Command::Pool(command) => pools::run(&target.folder, command, out),
        Command::Top => top::run(&target),
        Command::Hot(options) => hot::run(&target, &options, out),
        Command::Config(command) => config::run(&target, names_pool, command, out),
        Command::Export(command) => transfer::export(&target, &command, out),
        Command::Import(command) => transfer::import(&attach()?, &command),
        Command::Stop(options) => {
            ensure!(
                !names_pool,
                "stop is for all pools, so leave out --pool and KV_POOL; kvctl pool remove frees one"
            );
            stop::run(&target.folder, &options, out)
        }
        Command::Doctor => doctor::run(&target, without_creating(options()).attach(), out),
    }
}
