//! Which settings there are. Each is one of the command line's long flags.

use anyhow::{Context, Result, bail, ensure};
use clap::{Arg, CommandFactory};

use crate::options::Options;

/// Flags that make no sense in a file.
const NOT_SETTINGS: [&str; 2] = ["config", "check"];
/// These belong to the whole bookkeeper.
pub const GLOBAL: [&str; 10] = [
    "daemon",
    "dir",
    "elastic",
    "enable-coredumps",
    "lock-memory",
    "memory-limit",
    "metrics",
    "pidfile",
    "user",
    "verbose",
];
/// All others can change at run time.
pub const FIXED: [&str; 18] = [
    "backup",
    "cleaners",
    "daemon",
    "dir",
    "enable-coredumps",
    "listen",
    "listen-backlog",
    "lock-memory",
    "metrics",
    "pidfile",
    "port",
    "slow-tier",
    "slow-tier-spill",
    "threads",
    "unix-mask",
    "unix-socket",
    "user",
    "write-backs",
];
/// Their values may be paths.
pub const PATHS: [&str; 9] = [
    "auth-file",
    "backup",
    "dir",
    "pidfile",
    "slow-tier",
    "ssl-ca-cert",
    "ssl-chain-cert",
    "ssl-key",
    "unix-socket",
];

pub fn settings() -> impl Iterator<Item = Arg> {
    let all: Vec<_> = Options::command().get_arguments().cloned().collect();
    all.into_iter().filter(|flag| !NOT_SETTINGS.contains(&name_of(flag)))
}

pub fn name_of(setting: &Arg) -> &str {
    setting.get_long().unwrap_or_default()
}

pub fn setting(name: &str) -> Result<Arg> {
    let wanted = name.trim_start_matches('-').replace('_', "-");
    let is_short =
        |setting: &Arg| setting.get_short().is_some_and(|short| wanted.chars().eq([short]));
    let likeness = |setting: &Arg| {
        if is_short(setting) {
            return 1.0;
        }
        strsim::jaro_winkler(&wanted.to_lowercase(), name_of(setting))
    };
    let best = settings()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .context("there are settings")?;
    match name_of(&best) {
        known if known == wanted => Ok(best),
        known if likeness(&best) > 0.7 => {
            bail!("there is no setting {name:?}; did you mean {known:?}?")
        }
        _ => bail!("there is no setting {name:?}; kv-bookkeeper --help lists them, as long flags"),
    }
}

pub fn check_not_global(setting: &str) -> Result<()> {
    ensure!(
        setting != "memory-limit",
        "memory-limit is for all pools together; one pool has min-memory and max-memory"
    );
    ensure!(
        !GLOBAL.contains(&setting),
        "{setting} is for the whole bookkeeper, so it belongs before any section"
    );
    Ok(())
}
