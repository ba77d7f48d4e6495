//! The commands that read and change items.

use std::ffi::OsStr;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use anyhow::{Result, ensure};
use libkv_client::{Client, Expiry, MAX_KEY_BYTES};

use crate::Verdict;
use crate::cli::{ItemCommand, Spelling, Step};
use crate::escaping::{escape, printed_as, unescape};

pub fn run(client: &Client, command: ItemCommand, out: &mut impl Write) -> Result<Verdict> {
    match command {
        ItemCommand::Get { key, spelling } => return get(client, &key, spelling, out),
        ItemCommand::Set { key, value, ttl, flags, spelling } => {
            let key = spelling.read(&key)?;
            let value = value.map_or_else(|| read_value(client), |value| Ok(value.into_vec()))?;
            client.store(key, value, libkv_client::Write::set().flags(flags).expiry(ttl))?;
        }
        ItemCommand::Delete { prefix: Some(prefix), spelling, .. } => {
            ensure!(!prefix.is_empty(), "the prefix is empty; kvctl flush removes every item");
            writeln!(out, "{}", client.delete_prefix(spelling.read(&prefix)?)?)?
        }
        ItemCommand::Delete { key: Some(key), spelling, .. }
            if !client.delete(spelling.read(&key)?)? =>
        {
            return spelling.not_found(&key);
        }
        ItemCommand::Touch { key, ttl, spelling }
            if !client.touch(spelling.read(&key)?, ttl)? =>
        {
            return spelling.not_found(&key);
        }
        ItemCommand::Delete { .. } | ItemCommand::Touch { .. } => {}
        ItemCommand::Incr(step) => return count(client, &step, true, out),
        ItemCommand::Decr(step) => return count(client, &step, false, out),
        ItemCommand::Flush { delay } => client.flush_at(delay)?,
        ItemCommand::Keys { prefix, long, spelling } => {
            list(client, &spelling.read(&prefix.unwrap_or_default())?, long, out)?
        }
    }
    Ok(Verdict::Yes)
}

impl Spelling {
    fn read(self, key: &OsStr) -> Result<Vec<u8>> {
        if self.escaped { unescape(key.as_bytes()) } else { Ok(key.as_bytes().into()) }
    }

    fn not_found(self, key: &OsStr) -> Result<Verdict> {
        let may_be_escaped = !self.escaped && printed_as(key.as_bytes()).is_some();
        let hint = if may_be_escaped { "; if kvctl keys printed it, add --escaped" } else { "" };
        Ok(Verdict::No(format!("not found: {}{hint}", escape(&self.read(key)?))))
    }
}

/// Scripts pass keys byte for byte, so that reading comes first. A command that changes an item
/// never tries the other, since running it twice would hit a second item.
fn get(client: &Client, key: &OsStr, spelling: Spelling, out: &mut impl Write) -> Result<Verdict> {
    let key = spelling.read(key)?;
    let other = printed_as(&key).filter(|_| !spelling.escaped);
    let is_only_other = other.is_some() && key.len() > MAX_KEY_BYTES;
    let mut item = if is_only_other { None } else { client.get(&key)? };
    if let (None, Some(other)) = (&item, other) {
        item = client.get(other)?;
    }
    match item {
        Some(item) if io::stdout().is_terminal() => writeln!(out, "{}", escape(&item.value))?,
        Some(item) => out.write_all(&item.value)?,
        None => return Ok(Verdict::No(format!("not found: {}", escape(&key)))),
    }
    Ok(Verdict::Yes)
}

/// Reads no further than the limit, since the input may be endless.
fn read_value(client: &Client) -> Result<Vec<u8>> {
    let limit = client.stats()?.get("item_size_max").unwrap_or(0);
    let mut value = Vec::new();
    io::stdin().take(limit + 1).read_to_end(&mut value)?;
    ensure!(
        value.len() as u64 <= limit,
        "the value is over the limit of {limit} bytes; raise it with kv-bookkeeper -I"
    );
    Ok(value)
}

fn count(client: &Client, step: &Step, up: bool, out: &mut impl Write) -> Result<Verdict> {
    let (key, delta) = (step.spelling.read(&step.key)?, step.delta);
    let number = match (up, step.initial) {
        (true, None) => client.incr(key, delta)?,
        (false, None) => client.decr(key, delta)?,
        (true, Some(initial)) => Some(client.incr_or(key, delta, initial, Expiry::Never)?),
        (false, Some(initial)) => Some(client.decr_or(key, delta, initial, Expiry::Never)?),
    };
    let Some(number) = number else { return step.spelling.not_found(&step.key) };
    writeln!(out, "{number}")?;
    Ok(Verdict::Yes)
}

fn list(client: &Client, prefix: &[u8], long: bool, out: &mut impl Write) -> Result<()> {
    for entry in client.keys() {
        let (key, meta) = entry?;
        let expires = if let Expiry::At(second) = meta.expiry { second } else { 0 };
        match (key.starts_with(prefix), long) {
            (true, true) => {
                writeln!(out, "{}\t{}\t{}\t{expires}", escape(&key), meta.len, meta.flags)?
            }
            (true, false) => writeln!(out, "{}", escape(&key))?,
            (false, _) => {}
        }
    }
    Ok(())
}
