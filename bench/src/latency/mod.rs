//! The latency of one thread's calls. The caches take turns, round by round, on the same set of keys.

mod contenders;
mod system_calls;
mod timing;

use anyhow::Result;
use clap::Args;
use clap::builder::RangedU64ValueParser;
use indicatif::ProgressIterator;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::cpus::Pinned;
use crate::plot::Plots;
use crate::summary::Summary;
use crate::table::{Cell, Table};
use contenders::{Field, Kind};
use timing::{CALLS, Call, Contender};

const COUNTERS: usize = 1000;
/// Bytes per item beyond its value: the key, the header and the index.
const ITEM_OVERHEAD: usize = 48;

#[derive(Debug, Args)]
pub struct Options {
    /// How many keys there are, and how many bytes each value has
    #[arg(long, value_name = "KEYSxBYTES", value_delimiter = ',', default_value = "1000x128,1000000x128,100000x5120", value_parser = case)]
    cases: Vec<Case>,
    /// What to measure beside libkv
    #[arg(long, value_delimiter = ',', default_value = "memcached")]
    against: Vec<Kind>,
    /// How many times each figure is measured
    #[arg(long, default_value_t = 7, value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    rounds: usize,
    /// Also time single calls, for their percentiles
    #[arg(long)]
    percentiles: bool,
    /// Also count the caller's system calls, which needs root
    #[arg(long)]
    system_calls: bool,
    #[command(flatten)]
    plots: Plots,
}

#[derive(Clone, Copy, Debug)]
struct Case {
    keys: usize,
    value_bytes: usize,
}

fn case(text: &str) -> Result<Case, &'static str> {
    let parse = || {
        let (keys, bytes) = text.split_once('x')?;
        Some(Case { keys: keys.parse().ok()?, value_bytes: bytes.parse().ok()? })
    };
    let is_valid = |case: &Case| {
        (32..1 << 31).contains(&case.keys) && (8..=500_000).contains(&case.value_bytes)
    };
    parse()
        .filter(is_valid)
        .ok_or("write something like 1000x128, with at least 32 keys of 8 to 500000 bytes")
}

impl Case {
    /// Twice what the items take, but no more than 2 GiB beyond it.
    fn heap_mib(self) -> usize {
        let mib = (self.keys * (self.value_bytes + ITEM_OVERHEAD)) >> 20;
        (mib + mib.min(2048.max(mib / 3))).max(16)
    }
}

pub fn run(options: &Options) -> Result<()> {
    println!("Keys have 20 bytes, and are drawn with Zipf 0.99. memcached is on a unix socket.");
    options.cases.iter().try_for_each(|&case| measure(options, case))
}

fn measure(options: &Options, case: Case) -> Result<()> {
    let (field, mut rng) = (Field::new(case)?, SmallRng::seed_from_u64(1));
    let kinds = [Kind::Libkv].into_iter().chain(options.against.iter().copied());
    let mut contenders = kinds
        .map(|kind| Ok(Contender::new(kind, field.enter(kind)?, case)))
        .collect::<Result<Vec<_>>>()?;
    let _pinned = Pinned::to_first_cpu()?;
    contenders.iter_mut().progress().try_for_each(|contender| contender.prepare(&mut rng))?;
    for call in (0..options.rounds).progress().flat_map(|_| CALLS) {
        contenders
            .iter_mut()
            .try_for_each(|contender| contender.time(call, options.percentiles, &mut rng))?;
    }
    let name = format!("latency-{}x{}", case.keys, case.value_bytes);
    let subject = format!("{} keys, {} B values", case.keys, case.value_bytes);
    let setting = format!(
        "{subject}, {} MiB heap, libkv {}",
        case.heap_mib(),
        field.bookkeeper.attach()?.protection()
    );
    report(options, &name, &setting, &contenders)?;
    if options.system_calls {
        let mut table =
            Table::new("The caller's system calls for 1,000 keys.", CALLS.map(Call::name));
        for contender in &mut contenders {
            let counts =
                CALLS.map(|call| contender.count_system_calls(call, &mut rng).map(Cell::Number));
            table.add(contender.kind.name(), counts.into_iter().collect::<Result<Vec<_>>>()?);
        }
        table.publish(&format!("{name}-system-calls"), &options.plots)?;
    }
    let rate =
        |contender: &Contender| (contender.kind.name(), 1e3 / contender.mean(Call::Get).median);
    let shown = contenders
        .iter()
        .filter(|contender| contender.kind == Kind::Libkv || !contender.kind.is_libkv());
    options.plots.write_bars(
        &name,
        &format!("Million gets a second, one thread: {subject}"),
        &shown.map(rate).collect::<Vec<_>>(),
    )
}

fn report(options: &Options, name: &str, setting: &str, contenders: &[Contender]) -> Result<()> {
    let columns = CALLS.map(Call::name);
    let title = format!(
        "{setting}. Mean ns per key: the median of {} rounds, with their range.",
        options.rounds
    );
    let (mut means, mut ratios) = (
        Table::new(title, columns),
        Table::new("As a multiple of libkv's, round by round.", columns),
    );
    let mut tails = Table::new("ns of single calls, with the clock's own cost.", columns);
    for contender in contenders {
        let who = contender.kind.name();
        means.add(&who, CALLS.map(|call| Cell::Spread(contender.mean(call))));
        let ratio = |call: Call| {
            let pairs =
                contender.means[call as usize].iter().zip(&contenders[0].means[call as usize]);
            Cell::Number(Summary::of(pairs.map(|(theirs, ours)| theirs / ours).collect()).median)
        };
        if contender.kind != Kind::Libkv {
            ratios.add(&who, CALLS.map(ratio));
        }
        for percent in [50.0, 99.0, 99.9] {
            let at = |call: Call| {
                Cell::Number(contender.singles[call as usize].value_at_percentile(percent) as f64)
            };
            tails.add(format!("{who} p{percent}"), CALLS.map(at));
        }
    }
    means.publish(name, &options.plots)?;
    ratios.publish(&format!("{name}-ratios"), &options.plots)?;
    if options.percentiles {
        tails.publish(&format!("{name}-percentiles"), &options.plots)?;
    }
    Ok(())
}
