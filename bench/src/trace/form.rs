//! Telling a trace's form from its first lines.
//!
//! Nearly any line could pass for a key, and a misread trace gives figures that look right. So what
//! is doubtful is refused.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};

use super::table::{Table, fields, name_of};

const SEPARATORS: [u8; 5] = *b",;\t| ";
const KEYS_ALONE: &str = "if each line is one key, put a line with the word key above them";

pub enum Form {
    /// Under a header, any line is a key.
    Keys {
        has_header: bool,
    },
    Table(Table),
}

impl Form {
    /// `head` has the first lines, with their numbers. Also returns how many are no requests.
    pub fn of(head: &[(usize, Vec<u8>)]) -> Result<(Self, usize)> {
        // Excel's way to name the separator.
        let has_hint = |line: &[u8]| line.starts_with(b"sep=") && line.len() == 5;
        let start = usize::from(head.first().is_some_and(|(_, line)| has_hint(line)));
        let [(first_number, first), rest @ ..] = &head[start..] else {
            return Ok((Self::Keys { has_header: false }, start));
        };
        if ["key", "keys", "cachekey"].contains(&&*name_of(first)) {
            return Ok((Self::Keys { has_header: true }, start + 1));
        }
        for (number, line) in &head[start..] {
            for separator in SEPARATORS {
                let table = Table::starting_with(line, separator);
                if let Some(table) = table.with_context(|| format!("line {number}"))? {
                    ensure!(
                        number == first_number,
                        "line {first_number}: \"{}\" is neither a request nor a header that names \
                         the columns key, value size and operation; mend or remove what is above \
                         line {number}",
                        first.escape_ascii()
                    );
                    let skipped = start + usize::from(table.has_header);
                    return Ok((Self::Table(table), skipped));
                }
            }
        }
        ensure_keys(first, rest).with_context(|| format!("line {first_number}"))?;
        Ok((Self::Keys { has_header: false }, start))
    }
}

fn ensure_keys(first: &[u8], rest: &[(usize, Vec<u8>)]) -> Result<()> {
    let rest = || rest.iter().map(|(_, line)| line.trim_ascii());
    ensure!(
        !matches!(first.trim_ascii(), [b'{' | b'['] | [b'{' | b'[', b'"' | b'{', ..]),
        "this is JSON; write one key on each line"
    );
    for separator in *b",;|" {
        let is_split = |line| fields(line, separator).is_ok_and(|fields| fields.len() > 1);
        let split = rest().chain([first]).filter(|line| is_split(line)).count();
        ensure!(
            2 * split <= rest().count() + 1,
            "the lines have columns, separated by {:?}, but not timestamp,key,key size,value \
             size,client,operation,TTL; name the columns key, value size and operation in a \
             header, or {KEYS_ALONE}",
            char::from(separator)
        );
    }
    let is_number = |line: &[u8]| line.iter().all(|byte| b"0123456789\"".contains(byte));
    ensure!(
        is_number(first.trim_ascii()) || rest().count() < 3 || !rest().all(is_number),
        "\"{}\" looks like a header, since numbers follow; change it to key",
        first.escape_ascii()
    );
    Ok(())
}

/// The key on a line of its own.
pub fn key_in(line: &[u8], has_header: bool) -> Result<Cow<'_, [u8]>> {
    let line = line.trim_ascii();
    if line.starts_with(b"```") {
        bail!("this is a code fence; remove it");
    } else if line.starts_with(b"\"") {
        // No line has this separator.
        return Ok(fields(line, b'\n')?.swap_remove(0));
    }
    ensure!(
        has_header || !line.iter().any(u8::is_ascii_whitespace),
        "\"{}\" has a space or a tab, so it looks like a title, a comment or several columns; \
         remove it, or {KEYS_ALONE}",
        line.escape_ascii()
    );
    Ok(line.into())
}
