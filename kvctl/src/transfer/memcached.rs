//! Reading every item of a running memcached, without changing their hotness there.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Seek, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kv_heap::host::unix_seconds;
use kv_store::MAX_KEY_BYTES;
use percent_encoding::percent_decode_str;

use super::connection::{Connection, Source, TIMEOUT};
use super::format::{read_value, spell};
use super::loader::Loader;
use super::{Entry, progress};

/// Few enough that the requests fit a socket's buffer, so that sending never waits for our reading.
const BATCH_KEYS: usize = 64;

impl Connection {
    /// The list goes to a file first, since memcached holds locks while a reader is slow.
    fn list_keys(&mut self, loader: &Loader<'_>) -> Result<(File, u64)> {
        let (began, mut keys, mut count) =
            (Instant::now(), BufWriter::new(tempfile::tempfile()?), 0);
        let mut line = loop {
            self.send("lru_crawler metadump hash\r\n")?;
            match self.line()? {
                busy if busy.starts_with("BUSY") && began.elapsed() < TIMEOUT => {
                    std::thread::sleep(Duration::from_millis(100));
                }
                // Recent versions begin so.
                line if line == "OK" => break self.line()?,
                line => break line,
            }
        };
        while line != "END" {
            let key = line.strip_prefix("key=").and_then(|rest| rest.split(' ').next());
            writeln!(
                keys,
                "{}",
                key.with_context(|| format!("it will not list its keys, and says {line:?}"))?
            )?;
            count += 1;
            if count % 4096 == 1 {
                loader.progress.set_message(format!("{count} keys listed"));
            }
            line = self.line()?;
        }
        let mut file = keys.into_inner()?;
        file.rewind()?;
        Ok((file, count))
    }

    /// False if the item has gone since it was listed.
    fn read_item(&mut self, entry: &mut Entry) -> Result<bool> {
        let line = self.line()?;
        let fields = match line.split(' ').collect::<Vec<_>>()[..] {
            ["EN"] => return Ok(false),
            ["VA", len, flags, ttl, ..] => fields(len, flags, ttl),
            _ => None,
        };
        let Some((len, flags, ttl)) = fields else { bail!("it answers {line:?} to a get") };
        // Relative to our own clock, which may differ from the server's.
        entry.expires = u32::try_from(ttl).map_or(0, |ttl| unix_seconds().saturating_add(ttl));
        entry.flags = flags;
        ensure!(read_value(&mut self.0, len, &mut entry.value)?, "it has hung up");
        Ok(true)
    }
}

fn fields(len: &str, flags: &str, ttl: &str) -> Option<(u32, u32, i64)> {
    Some((
        len.parse().ok()?,
        flags.strip_prefix('f')?.parse().ok()?,
        ttl.strip_prefix('t')?.parse().ok()?,
    ))
}

/// `None` for a key from the binary protocol that is too long in base64.
fn request_for(key: &[u8]) -> Option<Vec<u8>> {
    if key.iter().all(|&byte| byte > b' ') {
        return Some([b"mg ", key, b" f t v u\r\n"].concat());
    }
    let (key, encoding) = spell(key);
    (key.len() <= MAX_KEY_BYTES).then(|| format!("mg {key} f t v u{encoding}\r\n").into())
}

pub fn copy(source: &Source<'_>, loader: &mut Loader<'_>) -> Result<()> {
    let mut server = source.connect()?;
    let (keys, count) = server.list_keys(loader)?;
    loader.progress.finish_and_clear();
    loader.progress = progress(count);
    // A connection that has dumped belongs to memcached's crawler for a while.
    let (mut server, mut lines, mut entry) =
        (source.connect()?, BufReader::new(keys).lines(), Entry::default());
    loop {
        let decode =
            |line: std::io::Result<String>| line.map(|key| percent_decode_str(&key).collect());
        let batch =
            lines.by_ref().take(BATCH_KEYS).map(decode).collect::<Result<Vec<Vec<u8>>, _>>()?;
        if batch.is_empty() {
            return Ok(());
        }
        let (requests, batch): (Vec<_>, Vec<_>) = batch
            .into_iter()
            .filter_map(|key| {
                let request = request_for(&key);
                loader.unnamable += u64::from(request.is_none());
                Some((request?, key))
            })
            .unzip();
        server.send(requests.concat())?;
        for key in batch {
            entry.key = key;
            if server.read_item(&mut entry)? {
                loader.load(&entry)?;
            }
            loader.progress.inc(1);
        }
    }
}
