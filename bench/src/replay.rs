//! Replays a trace as a cache's user would: get, and set on a miss.

use std::collections::HashSet;
use std::io::{self, BufRead, Read, Write};
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use clap::builder::RangedU64ValueParser;
use indicatif::ProgressIterator;
use libkv_client::{Client, MAX_KEY_BYTES};

use crate::server::{Bookkeeper, Process};
use crate::workload::fill_for;

/// Requests are dealt to the processes in runs of this many.
const RUN_REQUESTS: usize = 64;

#[derive(Debug, Args)]
pub struct Options {
    /// A file with one key per line, which may be compressed
    trace: PathBuf,
    /// How many processes share the requests
    #[arg(long, default_value_t = 4, value_parser = RangedU64ValueParser::<usize>::new().range(1..=1024))]
    processes: usize,
    /// The heap's size in MiB
    #[arg(short = 'm', long, default_value_t = 64, value_parser = RangedU64ValueParser::<usize>::new().range(8..=1 << 20))]
    memory: usize,
    /// [default: such that a tenth of the distinct keys would fill the heap]
    #[arg(long)]
    value_bytes: Option<usize>,
}

#[derive(Debug, Args)]
pub struct WorkerOptions {
    value_bytes: usize,
}

pub fn run(options: &Options) -> Result<()> {
    let text = read(options).with_context(|| format!("cannot read {:?}", options.trace))?;
    let keys = parse(&text)?;
    let distinct = keys.iter().collect::<HashSet<_>>().len();
    let heap_bytes = options.memory << 20;
    let value_bytes = options.value_bytes.unwrap_or((heap_bytes * 10 / distinct).min(1 << 20));
    let bookkeeper =
        Bookkeeper::start(options.memory, &[&format!("-I{}", value_bytes.max(1 << 20))])?;
    let client = bookkeeper.attach()?;
    println!(
        "{} requests for {distinct} keys, {value_bytes} B values, {} MiB heap, {} processes, protection: {}",
        keys.len(),
        options.memory,
        options.processes,
        client.protection()
    );

    let mut command = Process::command_for("replay-worker", &bookkeeper)?;
    command.arg(value_bytes.to_string()).stdin(Stdio::piped());
    let mut workers =
        (0..options.processes).map(|_| Process::spawn(&mut command)).collect::<Result<Vec<_>>>()?;
    let began = Instant::now();
    for (run, turn) in keys.chunks(RUN_REQUESTS).progress().zip((0..workers.len()).cycle()) {
        let lines = [run.join(&b'\n'), vec![b'\n']].concat();
        workers[turn]
            .0
            .stdin
            .as_mut()
            .context("no pipe")?
            .write_all(&lines)
            .context("a worker failed")?;
    }
    for worker in &mut workers {
        ensure!(worker.0.wait()?.success(), "a worker failed");
    }
    let (seconds, stats) = (began.elapsed().as_secs_f64(), client.stats()?);
    let [hits, misses] = ["get_hits", "get_misses"].map(|name| stats.get(name).unwrap_or(0));
    ensure!(hits + misses == keys.len() as u64, "the heap counted {} requests", hits + misses);
    let (ratio, rate) = (misses as f64 / keys.len() as f64, keys.len() as f64 / seconds);
    println!("miss ratio {ratio:.4}, {hits} hits all verified, {rate:.0} requests a second");
    Ok(())
}

fn read(options: &Options) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    match niffler::from_path(&options.trace) {
        Err(niffler::Error::FileTooShort) => text = std::fs::read(&options.trace)?,
        opened => _ = opened?.0.read_to_end(&mut text)?,
    }
    Ok(text)
}

fn parse(text: &[u8]) -> Result<Vec<&[u8]>> {
    let lines = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    if let Some(index) = lines.clone().position(|key| key.len() > MAX_KEY_BYTES) {
        bail!(
            "line {} has more than {MAX_KEY_BYTES} bytes; a trace has one key per line",
            index + 1
        );
    }
    let keys: Vec<_> = lines.filter(|key| !key.is_empty()).collect();
    ensure!(!keys.is_empty(), "the trace has no keys");
    Ok(keys)
}

pub fn work(options: &WorkerOptions) -> Result<()> {
    let client = Client::attach()?;
    let (mut expected, mut found) = (vec![0; options.value_bytes], vec![0; options.value_bytes]);
    for key in io::stdin().lock().split(b'\n') {
        let key = key?;
        fill_for(&key, &mut expected);
        match client.get_into(&key, &mut found)? {
            Some(meta) => {
                ensure!(found[..meta.len] == expected, "wrong value for {}", key.escape_ascii())
            }
            None => client.set(&key, &expected)?,
        }
    }
    Ok(())
}
