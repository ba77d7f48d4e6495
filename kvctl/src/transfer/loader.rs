//! Storing imported items, wherever they come from.

use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use kv_heap::host::unix_seconds;
use libkv_client::{Client, Expiry, Write};

use super::format::Reader;
use super::{Entry, progress};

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

impl<'a> Loader<'a> {
    pub fn new(client: &'a Client, keep_existing: bool, value_limit: u64) -> Self {
        Self {
            client,
            keep_existing,
            value_limit,
            progress: progress(0),
            loaded: 0,
            expired: 0,
            kept: 0,
            too_large: 0,
            unnamable: 0,
        }
    }

    /// Whether some item could not be imported.
    pub fn has_left_out(&self) -> bool {
        self.too_large + self.unnamable > 0
    }

    pub fn load(&mut self, entry: &Entry) -> Result<()> {
        let how = if self.keep_existing { Write::add() } else { Write::set() };
        let expiry = if entry.expires == 0 { Expiry::Never } else { Expiry::At(entry.expires) };
        let how = how.flags(entry.flags).expiry(expiry);
        // Storing either of the first two would remove an item that is there.
        if (1..=unix_seconds()).contains(&entry.expires) {
            self.expired += 1;
        } else if entry.value.len() as u64 > self.value_limit {
            self.too_large += 1;
        } else if self.client.store(&entry.key, &entry.value, how)?.is_stored() {
            self.loaded += 1;
        } else {
            self.kept += 1;
        }
        if self.loaded % 1024 == 1 {
            self.progress.set_message(format!("{} items", self.loaded));
        }
        Ok(())
    }

    pub fn load_file(&mut self, path: Option<&Path>) -> Result<()> {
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

    pub fn summary(&self, evicted: u64) -> String {
        let others = [
            (self.expired, "had expired"),
            (self.kept, "were there already"),
            (self.too_large, "are larger than -I allows"),
            (self.unnamable, "have binary keys too long to ask memcached for"),
            (
                evicted,
                "items were evicted meanwhile, since not all fit; raise -m, and import again",
            ),
        ];
        let others = others
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("; {count} {what}"));
        format!("imported {} items{}", self.loaded, others.collect::<String>())
    }
}
