//! The size shifts with eviction off. Random deletes keep live records at a share of the log.

use std::ops::RangeInclusive;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Args;
use clap::builder::RangedU64ValueParser;
use indicatif::ProgressBar;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::server::heap_size;
use crate::shifts::{LARGEST_VALUE_BYTES, SHIFTS};
use crate::store::{Store, record_bytes};
use crate::workload::key;

/// Each phase writes this many times what may be live, as in the paper.
const LAPS: usize = 5;
/// How often the log's size is looked up, since the index takes its share.
const STEP_BYTES: usize = 256 << 10;

#[derive(Debug, Args)]
pub struct Options {
    /// The heap's size in MiB
    #[arg(short = 'm', long, default_value_t = 128, value_parser = heap_size())]
    memory: usize,
    /// Live records, in percent of the log
    #[arg(long, default_value_t = 90, value_parser = RangedU64ValueParser::<usize>::new().range(1..100))]
    live: usize,
}

struct Churn {
    store: Store,
    rng: SmallRng,
    /// Each key's number and its value's length.
    live: Vec<(usize, usize)>,
    live_bytes: usize,
    written: usize,
}

pub fn run(options: &Options) -> Result<()> {
    println!(
        "-m {} -M, with live records at {}% of the log. Every survivor is verified.\n",
        options.memory, options.live
    );
    println!("workload  thousand sets/s  bytes moved per byte set  live, % of the heap");
    for shift in &SHIFTS {
        let (store, rng) = (Store::start(options.memory)?, SmallRng::seed_from_u64(1));
        let (mut churn, began) =
            (Churn { store, rng, live: Vec::new(), live_bytes: 0, written: 0 }, Instant::now());
        let mut bytes = churn.phase(&shift.before, options.live).context(shift.name)?;
        for index in (0..churn.live.len()).rev() {
            if shift.deletes(&mut churn.rng) {
                churn.delete(index)?;
            }
        }
        if let Some(sizes) = &shift.after {
            bytes += churn.phase(sizes, options.live).context(shift.name)?;
        }
        let rate = churn.written as f64 / began.elapsed().as_secs_f64() / 1000.0;
        churn.verify()?;
        let moved = churn.store.stat("bytes_moved")? as f64 / bytes as f64;
        let share = 100.0 * churn.live_bytes as f64 / (options.memory << 20) as f64;
        println!("{:<8}{rate:>17.0}{moved:>26.1}{share:>21.1}", shift.name);
    }
    Ok(())
}

impl Churn {
    /// Returns how many bytes of records it wrote.
    fn phase(&mut self, sizes: &RangeInclusive<usize>, percent: usize) -> Result<usize> {
        let steps = LAPS * self.store.log_bytes()? * percent / 100 / STEP_BYTES;
        let (progress, mut bytes) = (ProgressBar::new(steps as u64), 0);
        for step in progress.wrap_iter(1..=steps) {
            let limit = self.store.log_bytes()? * percent / 100;
            while bytes < step * STEP_BYTES {
                let len = self.rng.random_range(sizes.clone());
                while self.live_bytes + record_bytes(len) > limit && !self.live.is_empty() {
                    let index = self.rng.random_range(0..self.live.len());
                    self.delete(index)?;
                }
                self.store.set(self.written, len)?;
                self.live.push((self.written, len));
                (self.written, self.live_bytes) =
                    (self.written + 1, self.live_bytes + record_bytes(len));
                bytes += record_bytes(len);
            }
        }
        progress.finish_and_clear();
        Ok(bytes)
    }

    fn delete(&mut self, index: usize) -> Result<()> {
        let (number, len) = self.live.swap_remove(index);
        self.live_bytes -= record_bytes(len);
        ensure!(self.store.client.delete(key(b"item", number))?, "an item was lost");
        Ok(())
    }

    fn verify(&self) -> Result<()> {
        let mut room = vec![0; LARGEST_VALUE_BYTES];
        self.live.iter().try_for_each(|&(number, len)| {
            let found = self.store.client.get_into(key(b"item", number), &mut room)?;
            ensure!(
                found.is_some_and(|meta| meta.len == len)
                    && room[..len].iter().all(|&byte| byte == 7),
                "an item was lost"
            );
            Ok(())
        })
    }
}
