//! Replays a trace from several processes, as a cache's users would: get, and set on a miss.

use std::io::{self, BufRead, Read, Write};
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Args;
use clap::builder::RangedU64ValueParser;
use indicatif::ProgressBar;
use libkv_client::Client;

use crate::server::{Bookkeeper, Process, heap_size};
use crate::trace::{Action, Player, Request, Trace};

/// Requests are dealt to the processes in runs of this many.
const RUN_REQUESTS: u64 = 64;
const ACTIONS: [Action; 3] = [Action::Get, Action::Set, Action::Delete];

#[derive(Debug, Args)]
pub struct Options {
    #[command(flatten)]
    trace: Trace,
    /// How many processes share the requests. More than one blurs their order
    #[arg(long, default_value_t = 4, value_parser = RangedU64ValueParser::<usize>::new().range(1..=1024))]
    processes: usize,
    /// The heap's size in MiB
    #[arg(short = 'm', long, default_value_t = 64, value_parser = heap_size())]
    memory: usize,
}

pub fn run(options: &Options) -> Result<()> {
    let stats = options.trace.scan(options.memory)?;
    let bookkeeper = Bookkeeper::start(options.memory, &[])?;
    let client = bookkeeper.attach()?;
    let sizes =
        stats.value_bytes.map_or("the trace's sizes".into(), |bytes| format!("{bytes} B values"));
    println!(
        "{} requests for {} keys, {sizes}, {} MiB heap, {} processes, protection: {}",
        stats.requests,
        stats.keys,
        options.memory,
        options.processes,
        client.protection()
    );

    let mut command = Process::command_for("replay-worker", &bookkeeper)?;
    let spawn = |_| Process::spawn(command.stdin(Stdio::piped()));
    let mut workers = (0..options.processes).map(spawn).collect::<Result<Vec<_>>>()?;
    let (began, progress) = (Instant::now(), ProgressBar::new(stats.requests));
    let (mut run, mut dealt, mut gets) = (Vec::new(), 0, 0);
    options.trace.read(stats.value_bytes, |request| {
        run.extend([request.action as u8, request.key.len() as u8]);
        run.extend((request.value_bytes as u32).to_ne_bytes().iter().chain(request.key));
        (dealt, gets) = (dealt + 1, gets + u64::from(request.action == Action::Get));
        if dealt % RUN_REQUESTS == 0 || dealt == stats.requests {
            let worker = &mut workers[((dealt - 1) / RUN_REQUESTS) as usize % options.processes];
            worker
                .0
                .stdin
                .as_mut()
                .context("no pipe")?
                .write_all(&run)
                .context("a worker failed")?;
            run.clear();
            progress.set_position(dealt);
        }
        Ok(())
    })?;
    for worker in &mut workers {
        ensure!(worker.0.wait()?.success(), "a worker failed");
    }
    progress.finish_and_clear();
    let (seconds, stats) = (began.elapsed().as_secs_f64(), client.stats()?);
    let [hits, misses] = ["get_hits", "get_misses"].map(|name| stats.get(name).unwrap_or(0));
    ensure!(hits + misses == gets, "the heap counted {} gets of {gets}", hits + misses);
    let (ratio, rate) = (misses as f64 / gets.max(1) as f64, dealt as f64 / seconds);
    println!("miss ratio {ratio:.4}, {hits} hits all verified, {rate:.0} requests a second");
    Ok(())
}

pub fn work() -> Result<()> {
    let (mut client, mut player, mut input) =
        (Client::attach()?, Player::new(), io::stdin().lock());
    let (mut header, mut room) = ([0; 6], [0; u8::MAX as usize]);
    while !input.fill_buf()?.is_empty() {
        input.read_exact(&mut header)?;
        let [action, key_len, size @ ..] = header;
        let key = &mut room[..key_len.into()];
        input.read_exact(key)?;
        let value_bytes = u32::from_ne_bytes(size) as usize;
        player.play(
            &mut client,
            Request { action: ACTIONS[usize::from(action)], key, value_bytes },
        )?;
    }
    Ok(())
}
