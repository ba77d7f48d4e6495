//! The values of some settings, and how they become flags or TOML.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::num::{IntErrorKind, ParseIntError};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::error::{ContextKind, ContextValue};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Parser};

use super::setting::{PATHS, name_of, setting, settings};
use crate::options::Options;
use crate::paths::ensure_no_tilde;

const LIFTED: &str = "idle_timeout read_buf_mem_limit ssl_ca_cert ssl_chain_cert ssl_key \
    ssl_min_version ssl_verify_mode";

/// As they would be written after a flag, by the flag's long name.
#[derive(Clone, Default, PartialEq)]
pub struct Values(pub(super) BTreeMap<String, Vec<OsString>>);

impl Values {
    /// The flags of a command line.
    pub(super) fn given_in(matches: &ArgMatches) -> Self {
        let mut given = Self::default();
        for setting in settings() {
            let id = setting.get_id().as_str();
            if matches.value_source(id) == Some(ValueSource::CommandLine)
                && let Some(words) = matches.get_raw(id)
            {
                given.0.insert(name_of(&setting).into(), words.map(Into::into).collect());
            }
        }
        given
    }

    /// Some of memcached's `-o` options are settings of their own here.
    pub(super) fn normalised(mut self) -> Self {
        let mut lifted = Vec::new();
        if let Some(extended) = self.0.get_mut("extended") {
            extended.retain(|word| match word.to_str().and_then(|word| word.split_once('=')) {
                Some((name, value)) if LIFTED.split(' ').any(|known| known == name) => {
                    lifted.push((name.replace('_', "-"), vec![value.into()]));
                    false
                }
                None if word == "ssl_session_cache" => {
                    lifted.push(("ssl-session-cache".into(), vec!["true".into()]));
                    false
                }
                _ => true,
            });
        }
        self.0.extend(lifted);
        self
    }

    /// Fails, and changes nothing, unless the words suit the setting.
    pub(super) fn set(&mut self, setting: &Arg, words: Vec<OsString>) -> Result<()> {
        let alone = Self([(name_of(setting).into(), words)].into()).normalised();
        alone.options()?;
        self.0.extend(alone.0);
        Ok(())
    }

    pub fn options(&self) -> Result<Options> {
        let mut flags = vec![OsString::from("kv-bookkeeper")];
        for (name, words) in &self.0 {
            flags.extend(as_flags(&setting(name)?, words).with_context(|| name.clone())?);
        }
        let mut options = Options::try_parse_from(flags).map_err(explain)?;
        options.notices = options.memcached.check()?;
        Ok(options)
    }

    /// `None` if it is not set and has no default.
    pub(super) fn in_toml(&self, setting: &Arg) -> Option<String> {
        let defaults: Vec<OsString> = setting.get_default_values().iter().map(Into::into).collect();
        let words = self.0.get(name_of(setting)).unwrap_or(&defaults);
        let mut words = words.iter().map(|word| match word.to_string_lossy() {
            word if word.parse::<i64>().is_ok_and(|number| number.to_string() == word) => {
                word.into()
            }
            word => toml::Value::from(&*word).to_string(),
        });
        match setting.get_action() {
            ArgAction::Append => Some(format!("[{}]", words.collect::<Vec<_>>().join(", "))),
            ArgAction::SetTrue => Some(words.any(|word| word == "\"true\"").to_string()),
            ArgAction::Count => words.next().or(Some("0".into())),
            _ => words.next(),
        }
    }
}

fn as_flags(setting: &Arg, words: &[OsString]) -> Result<Vec<OsString>> {
    if PATHS.contains(&name_of(setting)) {
        words.iter().try_for_each(|word| ensure_no_tilde(word.as_ref()))?;
    }
    let flag = OsString::from(format!("--{}", name_of(setting)));
    let with_value = |word: &OsString| OsString::from_iter([flag.as_os_str(), "=".as_ref(), word]);
    if let ArgAction::Append = setting.get_action() {
        return Ok(words.iter().map(with_value).collect());
    }
    ensure!(words.len() == 1, "it takes one value");
    let times = match (setting.get_action(), words[0].to_str()) {
        (ArgAction::SetTrue | ArgAction::Count, Some("true")) => 1,
        (ArgAction::SetTrue | ArgAction::Count, Some("false")) => 0,
        (ArgAction::SetTrue, _) => bail!("write true or false"),
        (ArgAction::Count, word) => {
            word.and_then(|word| word.parse::<u8>().ok()).context("write 0, 1 or 2")?
        }
        _ => return Ok(vec![with_value(&words[0])]),
    };
    Ok(vec![flag; times.into()])
}

fn is_no_number(cause: &(dyn std::error::Error + 'static)) -> bool {
    let kind = cause.downcast_ref::<ParseIntError>().map(ParseIntError::kind);
    matches!(kind, Some(IntErrorKind::InvalidDigit | IntErrorKind::Empty))
}

/// The cause without the usage, which speaks of flags.
pub(super) fn explain(error: clap::Error) -> anyhow::Error {
    let get = |kind| error.get(kind).map(ContextValue::to_string).unwrap_or_default();
    let (flag, value) = (get(ContextKind::InvalidArg), get(ContextKind::InvalidValue));
    let name = flag.trim_start_matches('-').split(' ').next().unwrap_or_default();
    match (std::error::Error::source(&error), get(ContextKind::ValidValue)) {
        (Some(cause), _) if is_no_number(cause) => {
            anyhow!("{name} cannot be {value:?}: write a whole number")
        }
        (Some(cause), _) => anyhow!("{name} cannot be {value:?}: {cause}"),
        (None, choices) if choices.is_empty() => anyhow!("{name} needs a value"),
        (None, choices) => anyhow!("{name} cannot be {value:?}: write one of {choices}"),
    }
}
