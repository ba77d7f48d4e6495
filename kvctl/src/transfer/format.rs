//! The export format, which `docs/migrating.md` describes. It is also a conversation in memcached's
//! meta protocol.

use std::io::{self, BufRead, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::Entry;

const HEADER: &str = "mn libkv-export ";
const VERSION: u32 = 1;
const LONGEST_LINE_BYTES: u64 = 1024;
const TRUNCATED: &str = "the file is truncated";

impl Entry {
    fn checksum(&self) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        let [flags, expires] = [self.flags, self.expires].map(u32::to_be_bytes);
        [&flags[..], &expires, &self.key, &self.value].iter().for_each(|part| hasher.update(part));
        hasher.finalize()
    }
}

/// A key as a meta command has it, and the flag that goes with that.
pub fn spell(key: &[u8]) -> (String, &'static str) {
    if key.iter().all(u8::is_ascii_graphic) {
        (String::from_utf8_lossy(key).into(), "")
    } else {
        (BASE64_STANDARD.encode(key), " b")
    }
}

/// Without its end. `None` at the end of the input.
pub fn read_line(input: &mut impl BufRead) -> Result<Option<String>> {
    let mut line = Vec::new();
    let len = input.take(LONGEST_LINE_BYTES).read_until(b'\n', &mut line)?;
    ensure!((len as u64) < LONGEST_LINE_BYTES, "a line is too long");
    let line = line.strip_suffix(b"\n").map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    Ok(line.map(|line| String::from_utf8_lossy(line).into()))
}

/// The buffer grows only as bytes come, whatever length was declared.
pub fn read_value(input: &mut impl BufRead, len: u32, value: &mut Vec<u8>) -> Result<bool> {
    value.clear();
    let complete = input.take(u64::from(len) + 2).read_to_end(value)? == len as usize + 2;
    ensure!(
        !complete || value.ends_with(b"\r\n"),
        "a value does not have the length that it should"
    );
    value.truncate(len as usize);
    Ok(complete)
}

pub struct Writer<W> {
    out: W,
    pub count: u64,
}

impl<W: Write> Writer<W> {
    pub fn new(mut out: W) -> io::Result<Self> {
        write!(out, "{HEADER}{VERSION}\r\n").map(|()| Self { out, count: 0 })
    }

    pub fn write(&mut self, entry: &Entry) -> io::Result<()> {
        let ((key, encoding), Entry { value, flags, expires, .. }) = (spell(&entry.key), entry);
        let (len, checksum) = (value.len(), entry.checksum());
        write!(self.out, "ms {key} {len} F{flags} T{expires} O{checksum:08x} q{encoding}\r\n")?;
        self.count += 1;
        self.out.write_all(value).and_then(|()| self.out.write_all(b"\r\n"))
    }

    pub fn finish(mut self) -> io::Result<u64> {
        write!(self.out, "mn end {}\r\n", self.count)
            .and_then(|()| self.out.flush())
            .map(|()| self.count)
    }
}

pub struct Reader<R> {
    input: R,
    count: u64,
}

impl<R: BufRead> Reader<R> {
    pub fn new(mut input: R) -> Result<Self> {
        let is_compressed =
            matches!(input.fill_buf()?, [0x1f, 0x8b, ..] | [0x28, 0xb5, ..] | [0xfd, b'7', ..]);
        ensure!(
            !is_compressed,
            "it is compressed; pipe it through zcat, zstdcat or xzcat into kvctl import -"
        );
        let line = read_line(&mut input).ok().flatten().unwrap_or_default();
        let version = line.strip_prefix(HEADER).and_then(|version| version.parse::<u32>().ok());
        let version =
            version.context("it is not a libkv export, or is cut off in its first line")?;
        ensure!(
            version == VERSION,
            "it has format {version}, and this kvctl knows only {VERSION}; upgrade libkv"
        );
        Ok(Self { input, count: 0 })
    }

    /// False at the proper end.
    pub fn read(&mut self, entry: &mut Entry) -> Result<bool> {
        let number = self.count + 1;
        let damaged = || format!("item {number} is damaged");
        let line = read_line(&mut self.input).with_context(damaged)?.context(TRUNCATED)?;
        if let Some(count) = line.strip_prefix("mn end ") {
            ensure!(
                count == self.count.to_string(),
                "the file has {} items, and its end says otherwise",
                self.count
            );
            ensure!(
                self.input.fill_buf()?.is_empty(),
                "something follows the file's end; import each export alone"
            );
            return Ok(false);
        }
        let (len, checksum) = parse(&line, entry).with_context(damaged)?;
        if !read_value(&mut self.input, len, &mut entry.value).with_context(damaged)? {
            bail!(TRUNCATED);
        }
        ensure!(entry.checksum() == checksum, "{}: its checksum is wrong", damaged());
        self.count = number;
        Ok(true)
    }
}

/// Returns the value's length and the checksum.
fn parse(line: &str, entry: &mut Entry) -> Option<(u32, u32)> {
    let ["ms", key, len, flags, expires, checksum, "q", ref encoding @ ..] =
        line.split(' ').collect::<Vec<_>>()[..]
    else {
        return None;
    };
    entry.key = match encoding {
        [] => key.into(),
        ["b"] => BASE64_STANDARD.decode(key).ok()?,
        _ => return None,
    };
    entry.flags = flags.strip_prefix('F')?.parse().ok()?;
    entry.expires = expires.strip_prefix('T')?.parse().ok()?;
    Some((len.parse().ok()?, u32::from_str_radix(checksum.strip_prefix('O')?, 16).ok()?))
}
