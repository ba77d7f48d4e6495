//! Reading traces: one key per line, or the CSV form of Twitter's cache traces. Either may be
//! compressed with gzip, bzip2, xz or zstd.

mod form;
mod lines;
mod table;

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use libkv_client::MAX_KEY_BYTES;
use rapidhash::v3::rapidhash_v3;

use self::form::{Form, key_in};
use self::lines::Lines;
use crate::peers::Cache;
use crate::workload::fill_for;

/// Both servers take this much, whatever their headers need.
pub const LARGEST_VALUE_BYTES: usize = 1_000_000;
/// The form is told from this many lines.
const HEAD_LINES: usize = 32;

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

    /// Returns whether the trace has sizes of its own.
    pub fn read(
        &self,
        value_bytes: Option<usize>,
        mut visit: impl FnMut(Request<'_>) -> Result<()>,
    ) -> Result<bool> {
        let path = &self.trace;
        let mut lines = Lines::new(self.open().with_context(|| format!("cannot read {path:?}"))?);
        let place = |number| format!("{path:?}, line {number}");
        let mut next = |line: &mut Vec<u8>| {
            let is_read = lines.read(line).with_context(|| place(lines.number))?;
            anyhow::Ok(is_read.then_some(lines.number))
        };
        let (mut head, mut line) = (Vec::new(), Vec::new());
        while head.len() < HEAD_LINES
            && let Some(number) = next(&mut line)?
        {
            head.push((number, line.clone()));
        }
        let (form, skipped) = Form::of(&head).map_err(|error| anyhow!("{path:?}, {error:#}"))?;
        let mut head = head.into_iter().skip(skipped);
        for _ in 0..self.requests.unwrap_or(usize::MAX) {
            let number = match head.next() {
                Some((number, text)) => {
                    line = text;
                    Some(number)
                }
                None => next(&mut line)?,
            };
            let Some(number) = number else { break };
            let request = match &form {
                Form::Table(table) => table.read(&line),
                Form::Keys { has_header } => key_in(&line, *has_header)
                    .map(|key| (Action::Get, key, value_bytes.unwrap_or(0))),
            };
            let (action, key, value_bytes) = request.with_context(|| place(number))?;
            ensure!(
                (1..=MAX_KEY_BYTES).contains(&key.len()),
                "{}: a key has 1 to {MAX_KEY_BYTES} bytes",
                place(number)
            );
            visit(Request { action, key: &key, value_bytes })?;
        }
        Ok(matches!(form, Form::Table(_)))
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
    fn a_table_is_read_as_people_save_it() {
        let clean = [(Action::Get, "a".into(), 1200), (Action::Set, "b".into(), 5)];
        for text in [
            "0,a,1,1200,7,get,0\r1,b,1,5,7,set,0\r",
            "\u{feff}Time;Key;Key Size;Value Size;Client;Op;TTL\r\n0;a;1;1200;7;GET;0\r\n1;b;1;5;7;Set;0\r\n;;;;;;",
            "timestamp,k,ks,vs,c,o,t\n0,a,1,1200,7,get,0\n1,b,1,5,7,set,0",
            "0\ta\t1\t1200\t7\tget\t\n1\tb\t1\t5\t7\tset\t0",
            "0  a 1 1200 7 get 0 \n1  b 1    5 7 set 0",
            "sep=|\n0|a|1|1.2E+03|7|get|0|\n1|b|1|5.0|7|set|0|",
            "\"0\", \"a\", \"1\", \"1200\", \"7\", \"get\", \"0\"\n1, b, 1, 5, 7, set, 0",
            "operation,note,value_size,key\nget,\"x,\"\"y\",1200,a\nset,,5,b",
        ] {
            assert_eq!(read(text, Format::No).unwrap(), clean, "{text:?}");
        }
    }

    #[test]
    fn keys_are_read_as_people_save_them() {
        for (text, keys) in [
            ("\u{feff}\"Key\"\r\n\"a\"\r\n\"b\"\"\"\r\n", ["a", "b\\\""]),
            ("a \rb\r", ["a", "b"]),
            ("key\na,1\nb 2", ["a,1", "b 2"]),
        ] {
            let expected = keys.map(|key| (Action::Get, key.into(), 9));
            assert_eq!(read(text, Format::No).unwrap(), expected, "{text:?}");
        }
    }

    #[test]
    fn what_is_doubtful_is_refused_with_its_line() {
        for (text, line, cause) in [
            ("0,a,1,5,7,get,0\r\n\r\n1,a,1,5,7,fetch,0\n", 3, "fetch"),
            ("0,a,1,5,7,fetch,0\n1,a,1,5,7,get,0\n", 1, "fetch"),
            ("Monday\n\n0,a,1,5,7,get,0\n", 1, "above line 3"),
            ("0;a;1;24.000;7;get;0\n", 1, "digits alone"),
            ("0,a,1,5,7,get,0\n1,a,1", 2, "3 columns"),
            ("0,100,a,1,5,7,get,0\n", 1, "more columns"),
            ("0,a,1,5,7,get,0\n1,\"a\nb\",1,5,7,get,0\n", 2, "not closed"),
            ("time,key\n1,a\n2,b\n", 1, "have columns"),
            ("10 8 0 1\n18 8 0 2\n", 1, "several columns"),
            ("block\n1\n2\n3\n", 1, "header"),
            ("```\na\n```\n", 1, "code fence"),
            ("{\"key\":\"a\"}\n", 1, "JSON"),
            ("a\0\n\0b\0", 1, "UTF-16"),
            (&"a".repeat(5000), 1, "longer"),
        ] {
            let error = format!("{:#}", read(text, Format::No).unwrap_err());
            assert!(error.contains(&format!("line {line}:")) && error.contains(cause), "{error}");
        }
    }
}
