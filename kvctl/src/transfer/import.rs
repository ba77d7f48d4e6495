use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use libkv_client::Client;

use super::connection::{Access, Source};
use super::loader::Loader;
use super::memcached;
use crate::Verdict;

#[derive(Debug, Args)]
pub struct Import {
    /// A file from kvctl export [default: standard input]
    file: Option<PathBuf>,
    /// Copy from a running memcached at HOST, HOST:PORT or a socket's path
    #[arg(long, value_name = "SERVER", conflicts_with = "file")]
    from_memcached: Option<String>,
    /// Leave alone the keys that already have an item
    #[arg(long)]
    keep_existing: bool,
    #[command(flatten, next_help_heading = "For a memcached with TLS or passwords")]
    access: Access,
}

pub fn import(client: &Client, command: &Import) -> Result<Verdict> {
    let stat = |name| anyhow::Ok(client.stats()?.get(name).unwrap_or(0));
    let (value_limit, evictions) = (stat("item_size_max")?, stat("evictions")?);
    let mut loader = Loader::new(client, command.keep_existing, value_limit);
    let result = match &command.from_memcached {
        Some(server) => Source::new(server, &command.access)
            .and_then(|source| memcached::copy(&source, &mut loader))
            .with_context(|| format!("cannot copy all of {server:?}")),
        None => loader.load_file(command.file.as_deref()),
    };
    loader.progress.finish_and_clear();
    let evicted = stat("evictions").unwrap_or(0).saturating_sub(evictions);
    let summary = loader.summary(evicted);
    result.map_err(|error| anyhow::anyhow!("{error:#}; {summary}"))?;
    if loader.has_left_out() || evicted > 0 {
        return Ok(Verdict::No(summary));
    }
    let _ = writeln!(io::stderr(), "{summary}");
    Ok(Verdict::Yes)
}
