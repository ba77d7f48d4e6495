//! Named pools.

use std::collections::BTreeMap;
use std::io::Write;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Subcommand;
use kv_control::{ConfigRequest, Folder, POOL_NAME_RULE, is_pool_name};
use kv_store::{Counter, Stats};
use serde_json::{Map, Value, json};

use crate::heap::Target;
use crate::{Verdict, config, down};

#[derive(Debug, Subcommand)]
pub enum PoolCommand {
    /// Show the pools that this user may read, with their memory and what more would gain them, or why they are down
    List {
        /// As a JSON object, with all statistics
        #[arg(long)]
        json: bool,
    },
    /// Add a pool, which lasts until it is removed
    Create {
        #[arg(value_parser = name)]
        name: String,
        /// Long flags of kv-bookkeeper, such as max-memory=1g, allow-user=www-data or port=11212
        #[arg(value_name = "SETTING=VALUE")]
        settings: Vec<String>,
    },
    /// Remove a pool with all its items. A backup is left as it is
    Remove {
        #[arg(value_parser = name)]
        name: String,
    },
}

pub fn name(text: &str) -> Result<String, String> {
    is_pool_name(text)
        .then(|| text.into())
        .ok_or_else(|| format!("{POOL_NAME_RULE}, unlike {text:?}"))
}

pub fn run(folder: &Folder, command: PoolCommand, out: &mut impl Write) -> Result<Verdict> {
    match command {
        PoolCommand::List { json } => list(folder, json, out),
        PoolCommand::Remove { name } => config::ask(folder, name, ConfigRequest::RemovePool, out),
        PoolCommand::Create { name, settings } => {
            let mut given = BTreeMap::<_, Vec<_>>::new();
            for setting in &settings {
                let (setting, value) = setting.split_once('=').unwrap_or((setting, "true"));
                given.entry(setting.to_owned()).or_default().push(value.to_owned());
            }
            config::ask(folder, name, ConfigRequest::CreatePool(given.into_iter().collect()), out)
        }
    }
}

pub fn readable(folder: &Folder) -> Vec<(String, Stats)> {
    let read = |pool: String| {
        Some((pool.clone(), Target { folder: folder.clone(), pool }.read().ok()?.stats()))
    };
    folder.pools_with("heap").into_iter().filter_map(read).collect()
}

pub const HEADINGS: [&str; 6] = ["pool", "held", "budget", "items", "hits", "gain, µs/s per GiB"];

pub fn row(name: &str, stats: &Stats) -> [String; 6] {
    let [hits, misses] =
        [Counter::GetHits, Counter::GetMisses].map(|counter| stats.count(counter) as f64);
    [
        name.into(),
        ByteSize(stats.held_bytes).to_string(),
        ByteSize(stats.budget_bytes).to_string(),
        stats.count(Counter::Items).to_string(),
        if hits + misses > 0.0 {
            format!("{:.1}%", 100.0 * hits / (hits + misses))
        } else {
            "-".into()
        },
        stats.gain.to_string(),
    ]
}

fn list(folder: &Folder, json: bool, out: &mut impl Write) -> Result<Verdict> {
    let (mut pools, down) = (readable(folder), down::causes(folder, if json { 0 } else { 2 }));
    pools.retain(|(name, _)| !down.contains_key(name));
    ensure!(
        !pools.is_empty() || !down.is_empty(),
        "this user can read no pool in {:?}; run kvctl doctor",
        folder.path()
    );
    if json {
        let object = |stats: &Stats| {
            stats.named().map(|(name, value)| (name.into(), value.into())).collect::<Map<_, _>>()
        };
        let mut all: Map<_, _> =
            pools.iter().map(|(name, stats)| (name.clone(), object(stats).into())).collect();
        all.extend(down.into_iter().map(|(name, cause)| (name, json!({ "down": cause }))));
        writeln!(out, "{:#}", Value::Object(all))?;
        return Ok(Verdict::Yes);
    }
    let width = pools
        .iter()
        .map(|(name, _)| name)
        .chain(down.keys())
        .map(String::len)
        .max()
        .unwrap_or(0)
        .max(4);
    let rows = pools.iter().map(|(name, stats)| {
        let store = Target { folder: folder.clone(), pool: name.clone() }.read();
        let remark = match store {
            Ok(store) if store.is_standalone() => "  no bookkeeper",
            Ok(store) if !store.keeper().is_raised() => "  not in use",
            _ => "",
        };
        (row(name, stats), remark)
    });
    let blank_row = |name: &String| [name, "-", "-", "-", "-", "-"].map(String::from);
    let rows = rows.chain(down.keys().map(|name| (blank_row(name), "  down")));
    for ([pool, held, budget, items, hits, gain], remark) in
        [(HEADINGS.map(String::from), "")].into_iter().chain(rows)
    {
        writeln!(
            out,
            "{pool:<width$}{held:>12}{budget:>12}{items:>12}{hits:>8}{gain:>20}{remark}"
        )?;
    }
    for cause in down.values() {
        writeln!(out, "\n{cause}")?;
    }
    Ok(Verdict::Yes)
}
