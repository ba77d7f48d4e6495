//! How long attaching takes.

use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;

use crate::plot::Plots;
use crate::server::{Bookkeeper, heap_size};
use crate::summary::Summary;
use crate::table::{Cell, Table};

const ROUNDS: usize = 101;

#[derive(Debug, Args)]
pub struct Options {
    /// The heaps' sizes in MiB
    #[arg(short = 'm', long, value_delimiter = ',', default_value = "8,1024,8192", value_parser = heap_size())]
    memory: Vec<usize>,
    #[command(flatten)]
    plots: Plots,
}

pub fn run(options: &Options) -> Result<()> {
    let mut table = Table::new(
        format!("Microseconds: the median of {ROUNDS} rounds, with their range."),
        ["attach", "and a first get"],
    );
    for &mib in &options.memory {
        let bookkeeper = Bookkeeper::start(mib, &[])?;
        bookkeeper.attach()?.set("key", "value")?;
        bookkeeper.await_rest()?;
        let mut micros = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            let began = Instant::now();
            let client = bookkeeper.attach()?;
            micros[0].push(began.elapsed().as_secs_f64() * 1e6);
            ensure!(client.contains("key")?, "the key is missing");
            micros[1].push(began.elapsed().as_secs_f64() * 1e6);
        }
        table.add(format!("{mib} MiB"), micros.map(|micros| Cell::Spread(Summary::of(micros))));
    }
    table.publish("attach", &options.plots)
}
