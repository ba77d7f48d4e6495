//! `kvctl hot`: the most-read keys, and items and bytes by key prefix.

mod evidence;
mod prefixes;
mod ranking;
mod report;
mod timer;

use std::ffi::OsString;
use std::fs::{File, TryLockError};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use clap::builder::RangedU64ValueParser;
use kv_heap::Access;
use kv_store::{KeyCursor, KeyList, Listed, Protection};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::Verdict;
use crate::heap::{CurrentHeap, HeapFile, Target};
use ranking::Ranking;
pub use report::Report;
use timer::{RealTimer, Timer};

/// How long we wait for another kvctl to finish its ranking.
const LOCK_WAIT: Duration = Duration::from_secs(10);
const LOCK_PAUSE: Duration = Duration::from_millis(10);
/// How often a ranking is begun, if the heap is replaced each time.
const ATTEMPTS: usize = 3;

#[derive(Clone, Debug, Args)]
pub struct Hot {
    /// How many keys, and how many prefixes
    #[arg(short = 'n', long, default_value_t = 20, value_parser = RangedU64ValueParser::<usize>::new().range(1..=1000))]
    count: usize,
    /// About how long to watch. A longer time finds rarer keys, and gives smaller errors
    #[arg(long, default_value = "2", value_parser = seconds)]
    seconds: Duration,
    /// Each of these bytes ends a part of a key
    #[arg(long, default_value = ":")]
    delimiters: OsString,
    /// How many parts of a key make its prefix
    #[arg(long, default_value_t = 1, value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    depth: usize,
    /// As one JSON object
    #[arg(long)]
    json: bool,
}

impl Hot {
    pub fn for_top() -> Self {
        let seconds = Duration::from_secs(2);
        Self { count: 40, seconds, delimiters: ":".into(), depth: 1, json: false }
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let number = text.parse().ok().filter(|number| (0.1..=3600.0).contains(number));
    number.map(Duration::from_secs_f64).ok_or("it must be from 0.1 to 3600")
}

pub fn run(target: &Target, options: &Hot, out: &mut impl Write) -> Result<Verdict> {
    // So that the watches end in order.
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let report = look(target, options, &stop)?;
    if options.json {
        writeln!(out, "{:#}", report.to_json())?;
    } else {
        let parts = [report.key_lines(false), report.prefix_lines(false), report.notes()];
        let parts = parts.iter().filter(|lines| !lines.is_empty()).map(|lines| lines.join("\n"));
        writeln!(out, "{}", parts.collect::<Vec<_>>().join("\n\n"))?;
    }
    Ok(report.ranking.map_or_else(Verdict::No, |_| Verdict::Yes))
}

/// It fails soon after `stop` is set.
pub fn look(target: &Target, options: &Hot, stop: &AtomicBool) -> Result<Report> {
    let (mut heap, timer) = (CurrentHeap::of(target)?, RealTimer::until(stop));
    let ranking =
        rank(target, options, &timer).map_err(|error| format!("cannot rank the keys: {error:#}"));
    let prefixes = prefixes::count(options.count, |visit| scan(&mut heap, options, &timer, visit))?;
    let has_guarded_clients =
        heap.store().clients().any(|(_, client)| client.protection == Protection::Guarded);
    Ok(Report { ranking, prefixes, has_guarded_clients })
}

fn rank(target: &Target, options: &Hot, timer: &dyn Timer) -> Result<Ranking> {
    for _ in 0..ATTEMPTS {
        let heap = HeapFile::of(target, Access::ReadWrite)?;
        let store = heap.map().context("cannot map the heap")?;
        lock(&heap.file, timer)?;
        let ranking = ranking::rank(&store, options.count, options.seconds, timer);
        if !store.is_retired() || timer.is_stopped() {
            return Ok(ranking);
        }
    }
    bail!("the heap is being replaced; try again")
}

/// Two watchers would take each other's changes for reads. The lock ends with the file's mapping.
fn lock(heap: &File, timer: &dyn Timer) -> Result<()> {
    let end = timer.elapsed() + LOCK_WAIT;
    while timer.elapsed() < end && !timer.is_stopped() {
        match heap.try_lock() {
            Err(TryLockError::WouldBlock) => timer.wait(LOCK_PAUSE),
            result => return result.context("cannot lock the heap's file"),
        }
    }
    bail!("another kvctl is ranking them; try again when it has ended")
}

fn scan(
    heap: &mut CurrentHeap<'_>,
    options: &Hot,
    timer: &dyn Timer,
    visit: &mut dyn FnMut(&[u8], u64),
) -> Result<()> {
    let (mut cursor, mut list) = (KeyCursor::default(), KeyList::default());
    loop {
        ensure!(!timer.is_stopped(), "interrupted");
        match heap.store().reader(()).list_next(&mut cursor, &mut list)? {
            Listed::Keys => list.iter().for_each(|(key, item)| {
                let prefix = prefixes::prefix_of(key, options.delimiters.as_bytes(), options.depth);
                visit(prefix, (key.len() + item.len) as u64)
            }),
            Listed::NeedsRoom => list.grow(),
            Listed::End => return Ok(()),
            Listed::OtherHeap => bail!("the heap was made anew meanwhile; try again"),
        }
    }
}
