//! The commands that read and change items.

use std::ffi::OsStr;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use anyhow::{Result, ensure};
use libkv_client::{Client, Expiry};

use crate::Verdict;
use crate::cli::{ItemCommand, Step};

pub fn run(client: &Client, command: ItemCommand, out: &mut impl Write) -> Result<Verdict> {
    match command {
        ItemCommand::Get { key } => match client.get(key.as_bytes())? {
            Some(item) if io::stdout().is_terminal() => writeln!(out, "{}", escape(&item.value))?,
            Some(item) => out.write_all(&item.value)?,
            None => return Ok(not_found(&key)),
        },
        ItemCommand::Set { key, value, ttl, flags } => {
            let value = value.map_or_else(|| read_value(client), |value| Ok(value.into_vec()))?;
            client.store(
                key.as_bytes(),
                value,
                libkv_client::Write::set().flags(flags).expiry(ttl),
            )?;
        }
        ItemCommand::Delete { prefix: Some(prefix), .. } => {
            ensure!(!prefix.is_empty(), "the prefix is empty; kvctl flush removes every item");
            writeln!(out, "{}", client.delete_prefix(prefix.as_bytes())?)?
        }
        ItemCommand::Delete { key: Some(key), .. } if !client.delete(key.as_bytes())? => {
            return Ok(not_found(&key));
        }
        ItemCommand::Touch { key, ttl } if !client.touch(key.as_bytes(), ttl)? => {
            return Ok(not_found(&key));
        }
        ItemCommand::Delete { .. } | ItemCommand::Touch { .. } => {}
        ItemCommand::Incr(step) => return count(client, &step, true, out),
        ItemCommand::Decr(step) => return count(client, &step, false, out),
        ItemCommand::Flush { delay } => client.flush_at(delay)?,
        ItemCommand::Keys { prefix, long } => {
            list(client, prefix.unwrap_or_default().as_bytes(), long, out)?
        }
    }
    Ok(Verdict::Yes)
}

fn not_found(key: &OsStr) -> Verdict {
    Verdict::No(format!("not found: {}", escape(key.as_bytes())))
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
    let (key, delta) = (step.key.as_bytes(), step.delta);
    let number = match (up, step.initial) {
        (true, None) => client.incr(key, delta)?,
        (false, None) => client.decr(key, delta)?,
        (true, Some(initial)) => Some(client.incr_or(key, delta, initial, Expiry::Never)?),
        (false, Some(initial)) => Some(client.decr_or(key, delta, initial, Expiry::Never)?),
    };
    let Some(number) = number else { return Ok(not_found(&step.key)) };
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

/// Printable text stays as it is. Everything else, and the backslash, is escaped.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if matches!(character, '"' | '\'') || character.escape_debug().len() == 1 {
                text.push(character);
            } else {
                text.extend(character.to_string().as_bytes().escape_ascii().map(char::from));
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::escape;

    #[test]
    fn nothing_that_a_terminal_obeys_gets_through() {
        assert_eq!(escape("it's \"größer\"".as_bytes()), "it's \"größer\"");
        assert_eq!(escape(b"\x1b[2J\r\n\t\\\xff"), r"\x1b[2J\r\n\t\\\xff");
        assert_eq!(escape("\u{9b}\u{202e}".as_bytes()), r"\xc2\x9b\xe2\x80\xae");
    }
}
