use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use indicatif::ProgressBar;
use kv_heap::host::unix_seconds;
use libkv_client::{Client, Expiry};

use super::format::Reader;
use super::{Entry, memcached, progress};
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
}

/// Stores items, and counts what became of them.
pub(super) struct Loader<'a> {
    client: &'a Client,
    keep_existing: bool,
    value_limit: u64,
    pub progress: ProgressBar,
    loaded: u64,
    expired: u64,
    kept: u64,
    too_large: u64,
    pub unnamable: u64,
}

impl Loader<'_> {
    pub fn load(&mut self, entry: &Entry) -> Result<()> {
        let how = if self.keep_existing {
            libkv_client::Write::add()
        } else {
            libkv_client::Write::set()
        };
        let expiry = if entry.expires == 0 { Expiry::Never } else { Expiry::At(entry.expires) };
        // Storing either of the first two would remove an item that is there.
        *if (1..=unix_seconds()).contains(&entry.expires) {
            &mut self.expired
        } else if entry.value.len() as u64 > self.value_limit {
            &mut self.too_large
        } else if self
            .client
            .store(&entry.key, &entry.value, how.flags(entry.flags).expiry(expiry))?
            .is_stored()
        {
            &mut self.loaded
        } else {
            &mut self.kept
        } += 1;
        if self.loaded % 1024 == 1 {
            self.progress.set_message(format!("{} items", self.loaded));
        }
        Ok(())
    }

    fn load_file(&mut self, path: Option<&Path>) -> Result<()> {
        let input: Box<dyn Read> = match path.filter(|&path| path != Path::new("-")) {
            Some(path) => {
                let file = File::open(path).with_context(|| format!("cannot open {path:?}"))?;
                self.progress = progress(file.metadata()?.len());
                Box::new(self.progress.wrap_read(file))
            }
            None => {
                ensure!(!io::stdin().is_terminal(), "name a file, or use --from-memcached");
                Box::new(io::stdin())
            }
        };
        let (mut reader, mut entry) =
            (Reader::new(BufReader::with_capacity(64 << 10, input))?, Entry::default());
        while reader.read(&mut entry)? {
            self.load(&entry)?;
        }
        Ok(())
    }

    fn summary(&self, evicted: u64) -> String {
        let others = [
            (self.expired, "had expired"),
            (self.kept, "were there already"),
            (self.too_large, "are larger than -I allows"),
            (self.unnamable, "have binary keys too long to ask memcached for"),
            (evicted, "items were evicted meanwhile, so raise -m to hold them all"),
        ];
        let others = others
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("; {count} {what}"));
        format!("imported {} items{}", self.loaded, others.collect::<String>())
    }
}

pub fn import(client: &Client, command: &Import) -> Result<Verdict> {
    let stat = |name| anyhow::Ok(client.stats()?.get(name).unwrap_or(0));
    let (value_limit, evictions) = (stat("item_size_max")?, stat("evictions")?);
    let keep_existing = command.keep_existing;
    let mut loader = Loader {
        client,
        keep_existing,
        value_limit,
        progress: progress(0),
        loaded: 0,
        expired: 0,
        kept: 0,
        too_large: 0,
        unnamable: 0,
    };
    let result = match &command.from_memcached {
        Some(server) => memcached::copy(server, &mut loader)
            .with_context(|| format!("cannot copy all of {server:?}")),
        None => loader.load_file(command.file.as_deref()),
    };
    loader.progress.finish_and_clear();
    let summary = loader.summary(stat("evictions").unwrap_or(0).saturating_sub(evictions));
    result.map_err(|error| anyhow::anyhow!("{error:#}; {summary}"))?;
    if loader.too_large + loader.unnamable > 0 {
        return Ok(Verdict::No(summary));
    }
    let _ = writeln!(io::stderr(), "{summary}");
    Ok(Verdict::Yes)
}
