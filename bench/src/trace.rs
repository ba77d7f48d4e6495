//! Reading traces: one key per line, or the CSV form of Twitter's cache traces. Either may be
//! compressed with gzip, bzip2, xz or zstd.

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use libkv_client::MAX_KEY_BYTES;
use rapidhash::v3::rapidhash_v3;

use crate::peers::Cache;
use crate::workload::fill_for;

/// Both servers take this much, whatever their headers need.
pub const LARGEST_VALUE_BYTES: usize = 1_000_000;
const LONGEST_LINE_BYTES: u64 = 4096;

#[derive(Debug, Args)]
pub struct Trace {
    /// One key per line, or Twitter's CSV form. It may be compressed
    pub trace: PathBuf,
    /// Stop after this many requests
    #[arg(long)]
    requests: Option<usize>,
    /// For a trace without sizes [default: such that a tenth of its keys would fill the heap]
    #[arg(long, value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(..=LARGEST_VALUE_BYTES as u64))]
    value_bytes: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Followed by a set if it misses, unless the size is zero.
    Get,
    Set,
    Delete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub action: Action,
    pub key: &'a [u8],
    pub value_bytes: usize,
}

/// What a first reading finds.
pub struct TraceStats {
    pub requests: u64,
    pub keys: usize,
    /// `None` if the trace has its own sizes.
    pub value_bytes: Option<usize>,
}

impl Trace {
    pub fn at(path: PathBuf) -> Self {
        Self { trace: path, requests: None, value_bytes: None }
    }

    pub fn scan(&self, heap_mib: usize) -> Result<TraceStats> {
        let (mut requests, mut keys) = (0, HashSet::new());
        let has_sizes = self.read(None, |request| {
            requests += 1;
            keys.insert(rapidhash_v3(request.key));
            Ok(())
        })?;
        ensure!(requests > 0, "{:?} has no keys", self.trace);
        let fitting = ((heap_mib << 20) * 10 / keys.len()).min(LARGEST_VALUE_BYTES);
        Ok(TraceStats {
            requests,
            keys: keys.len(),
            value_bytes: (!has_sizes).then(|| self.value_bytes.unwrap_or(fitting)),
        })
    }

    /// Returns whether the trace has sizes of its own. The first line decides.
    pub fn read(
        &self,
        value_bytes: Option<usize>,
        mut visit: impl FnMut(Request<'_>) -> Result<()>,
    ) -> Result<bool> {
        let (mut input, mut line) =
            (self.open().with_context(|| format!("cannot read {:?}", self.trace))?, Vec::new());
        let (mut is_csv, mut left) = (None, self.requests.unwrap_or(usize::MAX));
        for number in 1.. {
            let place = || format!("{:?}, line {number}", self.trace);
            line.clear();
            if left == 0
                || input
                    .by_ref()
                    .take(LONGEST_LINE_BYTES)
                    .read_until(b'\n', &mut line)
                    .with_context(place)?
                    == 0
            {
                break;
            }
            let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
            if text.is_empty() || (is_csv.is_none() && text.starts_with(b"timestamp,")) {
                continue;
            }
            let request = if *is_csv.get_or_insert_with(|| from_csv(text).is_ok()) {
                from_csv(text).with_context(place)?
            } else {
                Request { action: Action::Get, key: text, value_bytes: value_bytes.unwrap_or(0) }
            };
            ensure!(
                (1..=MAX_KEY_BYTES).contains(&request.key.len()),
                "{}: a key has 1 to {MAX_KEY_BYTES} bytes",
                place()
            );
            visit(request)?;
            left -= 1;
        }
        Ok(is_csv == Some(true))
    }

    fn open(&self) -> Result<impl BufRead> {
        ensure!(
            self.trace.metadata()?.is_file(),
            "it is read more than once, so it must be a plain file"
        );
        Ok(BufReader::new(match niffler::from_path(&self.trace) {
            Err(niffler::Error::FileTooShort) => Box::new(File::open(&self.trace)?),
            opened => opened?.0,
        }))
    }
}

/// `timestamp,key,key size,value size,client,operation,TTL`, where the key may hold commas.
fn from_csv(line: &[u8]) -> Result<Request<'_>> {
    const FORM: &str = "this is not timestamp,key,key size,value size,client,operation,TTL";
    let [_, operation, _, size, _, start] =
        line.rsplitn(6, |&byte| byte == b',').collect::<Vec<_>>()[..]
    else {
        bail!(FORM);
    };
    let action = match operation {
        b"get" | b"gets" | b"incr" | b"decr" => Action::Get,
        b"set" | b"add" | b"replace" | b"cas" | b"append" | b"prepend" => Action::Set,
        b"delete" => Action::Delete,
        _ => bail!("there is no operation \"{}\"", operation.escape_ascii()),
    };
    let size =
        str::from_utf8(size).ok().and_then(|size| size.parse::<usize>().ok()).context(FORM)?;
    let key = start.splitn(2, |&byte| byte == b',').nth(1).context(FORM)?;
    Ok(Request { action, key, value_bytes: size.min(LARGEST_VALUE_BYTES) })
}

/// Carries out requests, and verifies every value.
pub struct Player {
    expected: Vec<u8>,
    found: Vec<u8>,
    pub gets: u64,
    pub misses: u64,
}

impl Player {
    pub fn new() -> Self {
        Self {
            expected: vec![0; LARGEST_VALUE_BYTES],
            found: vec![0; LARGEST_VALUE_BYTES],
            gets: 0,
            misses: 0,
        }
    }

    pub fn play(
        &mut self,
        cache: &mut dyn Cache,
        Request { action, key, value_bytes }: Request<'_>,
    ) -> Result<()> {
        if action == Action::Delete {
            return cache.delete(key).map(drop);
        } else if action == Action::Get {
            self.gets += 1;
            if let Some(len) = cache.get(key, &mut self.found)? {
                fill_for(key, len, &mut self.expected);
                ensure!(
                    self.found[..len] == self.expected[..len],
                    "wrong value for {}",
                    key.escape_ascii()
                );
                return Ok(());
            }
            self.misses += 1;
            if value_bytes == 0 {
                return Ok(());
            }
        }
        fill_for(key, value_bytes, &mut self.expected);
        cache.set(key, &self.expected[..value_bytes])
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use niffler::{Level, compression::Format};

    use super::*;

    fn read(text: &str, format: Format) -> Result<Vec<(Action, String, usize)>> {
        let (file, mut requests) = (tempfile::NamedTempFile::new()?, Vec::new());
        niffler::to_path(file.path(), format, Level::One)?.write_all(text.as_bytes())?;
        Trace::at(file.path().into()).read(Some(9), |request| {
            requests.push((
                request.action,
                request.key.escape_ascii().to_string(),
                request.value_bytes,
            ));
            Ok(())
        })?;
        Ok(requests)
    }

    #[test]
    fn both_forms_are_read_however_they_are_compressed() {
        for format in [Format::No, Format::Gzip, Format::Bzip, Format::Lzma, Format::Zstd] {
            let plain = read("\u{feff}a,b\r\n\r\nc", format).unwrap();
            assert_eq!(plain, [(Action::Get, "a,b".into(), 9), (Action::Get, "c".into(), 9)]);
            let csv = read("0,a,b,3,273,7,gets,0\n1,c,1,5,7,add,60\n2,c,1,0,7,delete,0\n", format)
                .unwrap();
            assert_eq!(
                csv,
                [
                    (Action::Get, "a,b".into(), 273),
                    (Action::Set, "c".into(), 5),
                    (Action::Delete, "c".into(), 0)
                ]
            );
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        let error =
            format!("{:#}", read("0,a,1,5,7,get,0\n1,a,1,5,7,fetch,0\n", Format::No).unwrap_err());
        assert!(error.contains("line 2") && error.contains("fetch"), "{error}");
    }
}
