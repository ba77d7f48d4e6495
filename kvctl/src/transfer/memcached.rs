//! Reading every item of a running memcached, without changing their hotness there.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Seek, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kv_heap::host::unix_seconds;
use kv_store::MAX_KEY_BYTES;
use percent_encoding::percent_decode_str;

use super::format::{read_line, read_value, spell};
use super::loader::Loader;
use super::{Entry, progress};

const TIMEOUT: Duration = Duration::from_secs(30);
/// Few enough that the requests fit a socket's buffer, so that sending never waits for our reading.
const BATCH_KEYS: usize = 64;

/// The calls that we make are the same for both kinds of socket.
struct Server(BufReader<UnixStream>);

impl Server {
    fn connect(name: &str) -> Result<Self> {
        let socket = if name.contains('/') {
            UnixStream::connect(name)?
        } else {
            let addresses = name.to_socket_addrs().or_else(|_| (name, 11211).to_socket_addrs())?;
            let connect = |address| TcpStream::connect_timeout(&address, TIMEOUT);
            let mut attempts = addresses.map(connect).collect::<Vec<_>>().into_iter();
            let first = attempts.next().context("it has no address")?;
            OwnedFd::from(attempts.fold(first, |best, next| best.or(next))?).into()
        };
        socket.set_read_timeout(Some(TIMEOUT)).and(socket.set_write_timeout(Some(TIMEOUT)))?;
        Ok(Self(BufReader::new(socket)))
    }

    fn send(&self, requests: impl AsRef<[u8]>) -> Result<()> {
        Ok(self.0.get_ref().write_all(requests.as_ref())?)
    }

    fn line(&mut self) -> Result<String> {
        read_line(&mut self.0).context("it does not answer")?.context("it has hung up")
    }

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

pub fn copy(name: &str, loader: &mut Loader<'_>) -> Result<()> {
    let mut server = Server::connect(name)?;
    server.send("mn\r\n")?;
    ensure!(server.line()? == "MN", "it lacks the meta commands of memcached 1.6");
    let (keys, count) = server.list_keys(loader)?;
    loader.progress.finish_and_clear();
    loader.progress = progress(count);
    // A connection that has dumped belongs to memcached's crawler for a while.
    let (mut server, mut lines, mut entry) =
        (Server::connect(name)?, BufReader::new(keys).lines(), Entry::default());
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
