//! How long deleting by prefix takes.

use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;
use clap::builder::RangedU64ValueParser;
use libkv_client::Client;

use crate::server::Bookkeeper;
use crate::store::record_bytes;
use crate::summary::Summary;
use crate::workload::key;

#[derive(Debug, Args)]
pub struct Options {
    /// How many keys the heap has
    #[arg(long, default_value_t = 1_000_000)]
    keys: usize,
    /// The length of each value
    #[arg(long, default_value_t = 100)]
    value_bytes: usize,
    /// How many times each case runs
    #[arg(long, default_value_t = 5, value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    runs: usize,
}

pub fn run(options: &Options) -> Result<()> {
    let &Options { keys, value_bytes, runs } = options;
    let heap_mib = 64 + ((2 * keys * record_bytes(value_bytes)) >> 20);
    let bookkeeper = Bookkeeper::start(heap_mib, &["-M"])?;
    let (client, value) = (bookkeeper.attach()?, vec![7; value_bytes]);
    let fill = |prefix: &[u8; 4], count: usize| {
        (0..count).try_for_each(|number| client.set(key(prefix, number), &value))
    };
    let time = |deleter: &Client, matches: usize| -> Result<f64> {
        fill(b"gone", matches)?;
        let began = Instant::now();
        let deleted = deleter.delete_prefix("gone")?;
        let millis = began.elapsed().as_secs_f64() * 1e3;
        ensure!(deleted == matches as u64, "{deleted} keys went, of {matches}");
        Ok(millis)
    };
    println!("{keys} keys, {value_bytes}-byte values, protection: {}", client.protection());
    println!("Milliseconds: the median of {runs} runs, with their range.");
    let guarded = libkv_client::Options::new().dir(client.dir()).guarded(true).attach()?;
    // The keys that stay only ever grow in number.
    for matches in [keys, keys / 100, 0] {
        fill(b"stay", keys - matches)?;
        for (name, deleter) in
            [("direct", Some(&client)), ("guarded", Some(&guarded)), ("newly attached", None)]
        {
            let once = |_| match deleter {
                Some(deleter) => time(deleter, matches),
                // It has yet to fault the heap's pages in, as kvctl has.
                None => time(&bookkeeper.attach()?, matches),
            };
            let millis = (0..runs).map(once).collect::<Result<_>>()?;
            println!("{matches:>9} match, {name:<16}{}", Summary::of(millis));
        }
    }
    Ok(())
}
