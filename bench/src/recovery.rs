//! How soon a new bookkeeper is at work. A dead client is to others like a stopped one: see `stalls`.

use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;
use clap::builder::RangedU64ValueParser;
use indicatif::ProgressIterator;

use crate::server::Bookkeeper;
use crate::summary::Summary;
use crate::workload::key;

const VALUE: [u8; 1000] = [7; 1000];

#[derive(Debug, Args)]
pub struct Options {
    /// The heap's size in MiB. It is half filled
    #[arg(short = 'm', long, default_value_t = 1024)]
    memory: usize,
    /// How many kills
    #[arg(long, default_value_t = 100, value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    kills: usize,
}

pub fn run(options: &Options) -> Result<()> {
    let mut bookkeeper = Bookkeeper::start(options.memory, &[])?;
    let client = bookkeeper.attach()?;
    let items = (options.memory << 19) / VALUE.len();
    println!("{} MiB heap, {items} items, protection: {}", options.memory, client.protection());
    (0..items).progress().try_for_each(|number| client.set(key(b"item", number), VALUE))?;
    println!("Milliseconds: the median of {} kills, with their range.", options.kills);

    let mut restart = || -> Result<f64> {
        bookkeeper.kill();
        let began = Instant::now();
        ensure!(bookkeeper.revive()?.get(key(b"item", 0))?.is_some(), "an item was lost");
        Ok(began.elapsed().as_secs_f64() * 1e3)
    };
    let millis = (0..options.kills).progress().map(|_| restart()).collect::<Result<_>>()?;
    println!(
        "from starting a new bookkeeper to a new client's first hit    {}",
        Summary::of(millis)
    );
    Ok(())
}
