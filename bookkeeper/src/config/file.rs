//! The config file. Each mistake is reported with its line and the likely fix.

use std::borrow::Cow;
use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::{Encoding, UTF_8};
use toml::de::{DeTable, DeValue};

use super::configuration::{Configuration, check_name};
use super::memcached_file;
use super::setting::{check_not_global, name_of, setting};
use super::values::Values;

const LONGEST_BYTES: u64 = 1 << 20;

pub fn read(path: &Path) -> Result<Configuration> {
    read_with(path, parse)
}

/// TOML, or else memcached's flags. Since a TOML key may begin with a dash, TOML comes first.
pub fn read_either_format(path: &Path) -> Result<Configuration> {
    read_with(path, |bytes| match decode(bytes)? {
        text if DeTable::parse(&text).is_err() && memcached_file::is_meant(&text) => {
            memcached_file::parse(&text)
        }
        _ => parse(bytes),
    })
}

fn read_with(path: &Path, parse: fn(&[u8]) -> Result<Configuration>) -> Result<Configuration> {
    let mut bytes = Vec::new();
    let read = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let read = read.and_then(|file| file.take(LONGEST_BYTES + 1).read_to_end(&mut bytes));
    let len = read.with_context(|| format!("cannot read {path:?}"))?;
    ensure!(len as u64 <= LONGEST_BYTES, "{path:?} has more than 1 MiB, so it is no config file");
    parse(&bytes).map_err(|error| anyhow!("{path:?}, {error:#}"))
}

fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let (encoding, mark_bytes) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let (text, is_garbled) = encoding.decode_without_bom_handling(&bytes[mark_bytes..]);
    // Comments may be in any encoding.
    let is_wrong = |line: &str| {
        line.contains('\0') || (is_garbled && before_comment(line).contains('\u{fffd}'))
    };
    if let Some(index) = text.lines().position(is_wrong) {
        bail!("line {}: this is not UTF-8; save the file as UTF-8", index + 1);
    }
    Ok(text)
}

pub fn parse(bytes: &[u8]) -> Result<Configuration> {
    let text = decode(bytes)?;
    let line_at = |offset: usize| {
        let index = text
            .bytes()
            .take(offset.min(text.trim_end().len()))
            .filter(|&byte| byte == b'\n')
            .count();
        (index + 1, text.lines().nth(index).unwrap_or_default())
    };
    let table = DeTable::parse(&text).map_err(|error| {
        let (number, line) = line_at(error.span().unwrap_or_default().start);
        anyhow!("line {number}: {}", syntax_advice(line, error.message()))
    })?;
    let mut configuration = Configuration::default();
    let at = |name: &Name<'_>| format!("line {}", line_at(name.span().start).0);
    for (name, value) in in_order(table.get_ref()) {
        let (DeValue::Table(pools), "pool") = (value, &**name.get_ref()) else {
            take(&mut configuration.top, name.get_ref(), value).with_context(|| at(name))?;
            continue;
        };
        for (pool, section) in in_order(pools) {
            let section = pool_section(pool.get_ref(), section).with_context(|| at(pool))?;
            let values = configuration.pools.entry(pool.get_ref().to_string()).or_default();
            for (name, value) in in_order(section) {
                take_for_pool(values, name.get_ref(), value).with_context(|| at(name))?;
            }
        }
    }
    Ok(configuration)
}

type Name<'a> = toml::Spanned<toml::de::DeString<'a>>;

fn in_order<'t, 'a>(table: &'t DeTable<'a>) -> Vec<(&'t Name<'a>, &'t DeValue<'a>)> {
    let mut entries: Vec<_> = table.iter().map(|(name, value)| (name, value.get_ref())).collect();
    entries.sort_by_key(|(name, _)| name.span().start);
    entries
}

fn before_comment(line: &str) -> &str {
    if line.contains(['"', '\'']) && !line.trim_start().starts_with('#') {
        return &line[..line.rfind(['"', '\'']).unwrap_or_default()];
    }
    line.split('#').next().unwrap_or_default()
}

fn pool_section<'t, 'a>(pool: &str, value: &'t DeValue<'a>) -> Result<&'t DeTable<'a>> {
    let section = value.as_table().context("write [pool.NAME] above a pool's settings")?;
    check_name(pool)?;
    Ok(section)
}

fn take_for_pool(values: &mut Values, name: &str, value: &DeValue<'_>) -> Result<()> {
    take(values, name, value)?;
    for name in values.0.keys() {
        check_not_global(name)?;
    }
    Ok(())
}

fn take(values: &mut Values, name: &str, value: &DeValue<'_>) -> Result<()> {
    if let DeValue::Table(_) = value {
        bail!("there is no section {name:?}; write settings at the top, or under [pool.NAME]");
    }
    let setting = setting(name)?;
    ensure!(!values.0.contains_key(name_of(&setting)), "{name} is set twice; remove one");
    let words = match value {
        DeValue::Array(list) => list.iter().map(|item| word(item.get_ref())).collect(),
        _ => word(value).map(|word| vec![word]),
    };
    values.set(&setting, words?)
}

fn word(value: &DeValue<'_>) -> Result<OsString> {
    Ok(match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Boolean(yes) => yes.to_string(),
        // Octal digits stay as they are, for unix-mask.
        DeValue::Integer(number) if matches!(number.radix(), 8 | 10) => number.as_str().into(),
        DeValue::Float(number) => number.as_str().into(),
        _ => bail!("write a decimal number, true, false, or text in quotes"),
    }
    .into())
}

fn syntax_advice(line: &str, complaint: &str) -> String {
    let has_odd_space = line.contains(|c: char| c.is_whitespace() && !c.is_ascii());
    let line = line.replace(char::is_whitespace, " ");
    let line = line.split(" #").next().unwrap_or_default().trim();
    let (name, value) = line.split_once(['=', ':', ' ', '\t']).unwrap_or((line, ""));
    let value = value.trim_start_matches(['=', ':', ' ', '\t']).trim_end_matches([';', ',']);
    let bare = value.trim_matches(['"', '\'', '\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']);
    let fixed = match bare.to_lowercase().as_str() {
        "" | "true" | "yes" | "on" => "true".into(),
        "false" | "no" | "off" => "false".into(),
        _ if bare.parse::<u64>().is_ok() && !bare.starts_with('0') => bare.into(),
        // The advice goes to the log, where a URL's credentials must not.
        url if url.starts_with("s3:") => "\"s3://bucket/prefix\"".into(),
        _ => format!("{bare:?}"),
    };
    let known = setting(name).map(|setting| name_of(&setting).to_owned());
    match known {
        _ if complaint.contains("duplicate") => {
            format!("{} is set twice; remove one", name.escape_debug())
        }
        Ok(name) if has_odd_space && !value.starts_with('[') => {
            format!("this has a no-break or other special space; write {name} = {fixed}")
        }
        Ok(name) if !value.starts_with('[') => format!("this is not TOML; write {name} = {fixed}"),
        Err(error) if line.starts_with('-') => format!("this is not TOML, and {error}"),
        _ => format!(
            "{}; write name = value, with text in quotes, and # before comments",
            complaint.trim()
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str =
        "# caf\u{e9}\nmemory-limit = \"64MiB\"\nallow_group = [7, \"root\"]\nunix-mask = 0o660\n";

    #[test]
    fn however_it_was_saved_it_means_the_same() {
        let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let latin1: Vec<u8> = SAMPLE.chars().map(|letter| letter as u8).collect();
        for bytes in [SAMPLE.as_bytes(), windows.as_bytes(), &utf16, &latin1] {
            let options = parse(bytes).unwrap().top.options().unwrap();
            assert_eq!(options.memory_limit.unwrap(), 64 << 20);
            assert_eq!((options.access.allow_group, options.server.unix_mask), (vec![7, 0], 0o660));
        }
    }

    #[test]
    fn a_mistake_comes_with_its_line_and_a_fix() {
        for (line, advice) in [
            ("memory-limit = 64m", "write memory-limit = \"64m\""),
            ("memory-limit: 64", "write memory-limit = 64"),
            ("dir = \u{201c}/tmp\u{201d}", "write dir = \"/tmp\""),
            ("disable-evictions = yes", "write disable-evictions = true"),
            ("backup = s3://key:secret@a/b", "write backup = \"s3://bucket/prefix\""),
            ("-m 64", "did you mean \"memory-limit\""),
            ("memory-limt = 64", "did you mean \"memory-limit\""),
            ("memory-limit = \"64x\"", "such as 512k, 64m or 2GiB"),
            ("memory-limit = 1.5", "whole"),
            ("port = 99999", "65535"),
            ("port = \"http\"", "whole number"),
            ("port = \"\"", "whole number"),
            ("port\u{a0}= 1", "no-break"),
            ("port = [1, 2]", "one value"),
            ("protection = \"always\"", "one of prefer, require"),
            ("disable-evictions = 1", "true or false"),
            ("udp-port = 11211", "UDP"),
            ("verbose = 2", "set twice"),
            ("[server]", "no section"),
            ("[pool.\"a/b\"]", "1 to 32 letters"),
            ("[pool.default]", "always there"),
            ("pool.web.memory-limit = 64", "max-memory"),
            ("pool.weight = 2", "[pool.NAME]"),
            ("listen = [\"a\"", "name = value"),
        ] {
            let error = format!(
                "{:#}",
                parse(format!("verbose = 1\n\n{line}\n").as_bytes()).err().unwrap()
            );
            assert!(error.starts_with("line 3: ") && error.contains(advice), "{line}: {error}");
        }
    }
}
