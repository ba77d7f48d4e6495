//! One client process. Each line of its input has a workload, its milliseconds, and perhaps when to
//! start, in microseconds since 1970. The reply is the number of operations.

use std::io::BufRead;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Result, anyhow};
use clap::{Args, ValueEnum};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::peers::{Cache, Lmdb, Memcached, Redis};
use crate::workload::{Key, ZIPF_EXPONENT, key, ranks, skewed};

const CALLS_PER_LOOK_AT_THE_CLOCK: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Workload {
    /// Half reads and half updates
    A,
    /// 95% reads
    B,
    /// Only reads
    C,
    /// 95% reads of the latest keys, and 5% inserts
    D,
    /// Half reads, and half reads that are written back
    F,
    /// Only reads, all of one key
    HotC,
    /// 95% reads, all of one key
    HotB,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Product {
    Libkv,
    Memcached,
    Lmdb,
    Redis,
}

#[derive(Clone, Debug, Args)]
pub struct Worker {
    pub product: Product,
    /// Its folder or socket.
    pub place: PathBuf,
    pub keys: usize,
    pub value_bytes: usize,
    /// After how many operations it repeats itself. A power of two.
    pub draws: usize,
}

/// What is drawn before the clock starts.
struct Draws {
    keys: Vec<Key>,
    ages: Vec<u32>,
    percents: Vec<u8>,
    next: usize,
    inserted: usize,
}

impl Worker {
    pub fn connect(&self) -> Result<Box<dyn Cache>> {
        Ok(match self.product {
            Product::Libkv => {
                Box::new(libkv_client::Options::new().dir(&self.place).pool("default").attach()?)
            }
            Product::Memcached => Box::new(Memcached::at(&self.place)?),
            Product::Lmdb => Box::new(Lmdb::open(&self.place)?),
            Product::Redis => Box::new(Redis::at(&self.place)?),
        })
    }

    pub fn work(&self) -> Result<()> {
        let (mut cache, mut rng) =
            (self.connect()?, SmallRng::seed_from_u64(std::process::id().into()));
        let mut draws = Draws {
            keys: skewed(self.keys, &mut rng)
                .take(self.draws)
                .map(|number| key(b"item", number))
                .collect(),
            ages: ranks(self.keys, ZIPF_EXPONENT, &mut rng)
                .take(self.draws)
                .map(|rank| rank as u32)
                .collect(),
            percents: (0..self.draws).map(|_| rng.random_range(0..100)).collect(),
            next: 0,
            inserted: 0,
        };
        // So that no page is touched for the first time while the clock runs.
        self.run(&mut *cache, &mut draws, Workload::B, Duration::from_millis(100))?;
        println!("0");
        for line in std::io::stdin().lock().lines() {
            let line = line?;
            let mut words = line.split(' ');
            let mut word = || words.next().unwrap_or_default();
            let workload = Workload::from_str(word(), true).map_err(|error| anyhow!(error))?;
            let mut time = Duration::from_millis(word().parse()?);
            if let Some(micros) = words.next() {
                let start = UNIX_EPOCH + Duration::from_micros(micros.parse()?);
                std::thread::sleep(start.duration_since(SystemTime::now()).unwrap_or_default());
                time = time.saturating_sub(start.elapsed().unwrap_or_default());
            }
            println!("{}", self.run(&mut *cache, &mut draws, workload, time)?);
        }
        Ok(())
    }

    /// Returns how many operations it did.
    fn run(
        &self,
        cache: &mut dyn Cache,
        draws: &mut Draws,
        workload: Workload,
        time: Duration,
    ) -> Result<usize> {
        use Workload::*;
        let (began, mut done, mut value) = (Instant::now(), 0, vec![b'v'; self.value_bytes]);
        let (own, write_percent) =
            ((std::process::id() as usize) << 32, [50, 5, 0, 5, 50, 0, 5][workload as usize]);
        let hot = key(b"item", 0);
        while began.elapsed() < time {
            for _ in 0..CALLS_PER_LOOK_AT_THE_CLOCK {
                draws.next = (draws.next + 1) & (self.draws - 1);
                let writes = draws.percents[draws.next] < write_percent;
                let key = match workload {
                    HotB | HotC => hot,
                    D => {
                        draws.inserted += usize::from(writes);
                        let age = if writes { 0 } else { draws.ages[draws.next] as usize };
                        let number = self.keys - 1 + draws.inserted - age;
                        key(b"item", if number < self.keys { number } else { own + number })
                    }
                    _ => draws.keys[draws.next],
                };
                // As an application would, it fills in what was evicted.
                let misses = (!writes || workload == F) && cache.get(&key, &mut value)?.is_none();
                if writes || misses {
                    cache.set(&key, &value)?;
                }
            }
            done += CALLS_PER_LOOK_AT_THE_CLOCK;
        }
        Ok(done)
    }
}
