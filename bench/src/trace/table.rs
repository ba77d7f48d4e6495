//! Traces with columns: in the order of Twitter's, or in any order under a header.
//!
//! Twitter's keys hold commas without quotes, so these files are not CSV that a library would read.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};

use super::{Action, LARGEST_VALUE_BYTES};

/// Where the fields are.
pub struct Table {
    pub has_header: bool,
    separator: u8,
    columns: usize,
    key: usize,
    size: usize,
    operation: usize,
}

impl Table {
    /// `None` if the line is neither a header nor a request.
    pub fn starting_with(line: &[u8], separator: u8) -> Result<Option<Self>> {
        let Ok(fields) = fields(line, separator) else { return Ok(None) };
        let twitter =
            Self { has_header: false, separator, columns: 7, key: 1, size: 3, operation: 5 };
        let names = Vec::from_iter(fields.iter().map(|field| name_of(field)));
        let find = |known: &[&str]| known.iter().find_map(|it| names.iter().position(|n| n == it));
        let key = find(&["key", "anonymizedkey", "cachekey"]);
        let size = find(&["valuesize", "valuebytes", "size"]);
        let operation = find(&["operation", "op", "command"]);
        let (has_header, columns) = (true, fields.len());
        if let (Some(key), Some(size), Some(operation)) = (key, size, operation) {
            return Ok(Some(Self { has_header, separator, columns, key, size, operation }));
        }
        let is_in_order = [(key, 1), (size, 3), (operation, 5)]
            .iter()
            .all(|(found, usual)| found.is_none_or(|found| found == *usual));
        if columns == 7 && names[0] == "timestamp" && is_in_order {
            return Ok(Some(Self { has_header, ..twitter }));
        }
        match fields.iter().rposition(|field| action(field).is_ok()) {
            Some(at) if at >= twitter.operation && at + 1 < columns => {
                ensure!(
                    at == twitter.operation || !fields[1].iter().all(u8::is_ascii_digit),
                    "it has more columns before the operation than timestamp,key,key size,value \
                     size,client; name them in a header"
                );
                Ok(Some(Self { columns: columns - (at - twitter.operation), ..twitter }))
            }
            _ => Ok(None),
        }
    }

    /// The action, the key and the value's size.
    pub fn read<'a>(&self, line: &'a [u8]) -> Result<(Action, Cow<'a, [u8]>, usize)> {
        let mut fields = fields(line, self.separator)?;
        let found = fields.len();
        ensure!(
            found == self.columns || found > self.columns && self.separator == b',',
            "\"{}\" has {found} columns, and the table has {}",
            line.escape_ascii(),
            self.columns
        );
        if found > self.columns {
            let parts = self.key..=self.key + found - self.columns;
            let key = fields[parts.clone()].join(&b',');
            fields.splice(parts, [key.into()]);
        }
        let (action, size) = (action(&fields[self.operation])?, size(&fields[self.size])?);
        Ok((action, fields.swap_remove(self.key), size))
    }
}

/// A column's name, without its case, spaces, quotes and punctuation.
pub fn name_of(field: &[u8]) -> String {
    let kept = field.iter().filter(|byte| !b" \t_-\"#".contains(byte));
    kept.map(|byte| char::from(byte.to_ascii_lowercase())).collect()
}

/// Without their quotes, and the spaces around them.
pub fn fields(mut rest: &[u8], separator: u8) -> Result<Vec<Cow<'_, [u8]>>> {
    if separator == b' ' {
        rest = rest.trim_ascii();
    }
    let mut fields = Vec::with_capacity(8);
    loop {
        rest = &rest[rest.iter().take_while(|&&byte| byte == b' ').count()..];
        let quoted = rest.strip_prefix(b"\"").map(unquote).transpose()?;
        rest = quoted.as_ref().map_or(rest, |(_, after)| after);
        let end = rest.iter().position(|&byte| byte == separator);
        let bare = rest[..end.unwrap_or(rest.len())].trim_ascii();
        ensure!(quoted.is_none() || bare.is_empty(), "there is text after a closing quote");
        fields.push(quoted.map_or(bare.into(), |(text, _)| text.into()));
        let Some(end) = end else { return Ok(fields) };
        rest = &rest[end + 1..];
    }
}

/// The text up to the closing quote, and what follows that.
fn unquote(mut rest: &[u8]) -> Result<(Vec<u8>, &[u8])> {
    let mut text = Vec::new();
    loop {
        rest = match rest {
            [b'"', b'"', after @ ..] => {
                text.push(b'"');
                after
            }
            [b'"', after @ ..] => return Ok((text, after)),
            [byte, after @ ..] => {
                text.push(*byte);
                after
            }
            [] => bail!("a quote is not closed; a field cannot have a line break"),
        };
    }
}

fn action(field: &[u8]) -> Result<Action> {
    let is_in = |names: &[&str]| names.iter().any(|it| field.eq_ignore_ascii_case(it.as_bytes()));
    if is_in(&["get", "gets", "incr", "decr"]) {
        Ok(Action::Get)
    } else if is_in(&["set", "add", "replace", "cas", "append", "prepend"]) {
        Ok(Action::Set)
    } else if is_in(&["delete"]) {
        Ok(Action::Delete)
    } else {
        bail!("there is no operation \"{}\"", field.escape_ascii())
    }
}

/// Spreadsheets also write 12.0 and 1.2E+01. But 12.000 may be twelve thousand.
fn size(field: &[u8]) -> Result<usize> {
    let text = str::from_utf8(field).unwrap_or_default();
    let has_thousands = text.split_once('.').is_some_and(|(_, fraction)| {
        fraction.len() == 3 && fraction.bytes().all(|byte| byte.is_ascii_digit())
    });
    let number = text.parse::<f64>().ok();
    let number = number.filter(|it| *it >= 0.0 && it.fract() == 0.0 && !has_thousands);
    let number = number.with_context(|| {
        format!("the value size is \"{}\"; write it in digits alone", field.escape_ascii())
    })?;
    Ok((number as usize).min(LARGEST_VALUE_BYTES))
}
