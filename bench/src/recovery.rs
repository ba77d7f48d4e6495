//! How long a death holds up the living.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use clap::Args;
use clap::builder::RangedU64ValueParser;
use indicatif::ProgressIterator;
use libkv_client::{Client, Error};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};

use crate::server::{Bookkeeper, Process};
use crate::summary::Summary;
use crate::workload::key;

const CONTESTED: &str = "contested";
const VALUE: [u8; 1000] = [7; 1000];

#[derive(Debug, Args)]
pub struct Options {
    /// The heap's size in MiB. It is half filled
    #[arg(short = 'm', long, default_value_t = 1024)]
    memory: usize,
    /// How many kills of each kind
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

    let mut measure = |what: &str,
                       once: &dyn Fn(&mut Bookkeeper) -> Result<Duration>|
     -> Result<()> {
        let millis =
            (0..options.kills).progress().map(|_| Ok(once(&mut bookkeeper)?.as_secs_f64() * 1e3));
        println!("{what:<62}{}", Summary::of(millis.collect::<Result<_>>()?));
        Ok(())
    };
    measure("from killing a lock's holder to a waiting write's end", &|keeper| {
        kill_holder(keeper, true)
    })?;
    measure("the same, with no bookkeeper", &|keeper| kill_holder(keeper, false))?;
    measure("from starting a new bookkeeper to a new client's first hit", &|keeper| {
        keeper.kill();
        let began = Instant::now();
        ensure!(keeper.revive()?.get(key(b"item", 0))?.is_some(), "an item was lost");
        Ok(began.elapsed())
    })
}

/// The time includes what the kernel takes to release the victim.
fn kill_holder(bookkeeper: &mut Bookkeeper, with_bookkeeper: bool) -> Result<Duration> {
    let (waiting, never_waiting) =
        (bookkeeper.attach()?, bookkeeper.options().lock_timeout(Duration::ZERO).attach()?);
    let victim = Process::spawn(&mut Process::command_for("recovery-victim", bookkeeper)?)?;
    loop {
        thread::sleep(Duration::from_millis(2));
        kill(victim.pid(), Signal::SIGSTOP)?;
        waitpid(victim.pid(), Some(WaitPidFlag::WUNTRACED))?;
        match never_waiting.delete(CONTESTED) {
            Err(Error::LockTimeout(holder)) if holder.pid == Some(victim.0.id()) => break,
            _ => kill(victim.pid(), Signal::SIGCONT)?,
        }
    }
    if !with_bookkeeper {
        bookkeeper.kill();
    }
    let waiter = thread::spawn(move || waiting.set(CONTESTED, "mine").map(|()| Instant::now()));
    thread::sleep(Duration::from_millis(5));
    let killed_at = Instant::now();
    drop(victim);
    let Ok(result) = waiter.join() else { bail!("the waiter panicked") };
    let done_at = result?;
    if !with_bookkeeper {
        bookkeeper.revive()?;
    }
    Ok(done_at - killed_at)
}

pub fn write_until_killed() -> Result<()> {
    let client = Client::attach()?;
    loop {
        client.set(CONTESTED, VALUE)?;
    }
}
