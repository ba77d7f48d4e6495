//! `kvctl backup salvage`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::Args;
use kv_backup::tools::{self, Loss, Salvaged};

use super::local_path;
use super::progress::progress;
use super::verify::describe_torn_tail;
use crate::Verdict;
use crate::escaping::escape;

#[derive(Debug, Args)]
pub struct Salvage {
    /// The damaged backup, which is not changed
    #[arg(value_parser = local_path())]
    from: PathBuf,

    /// A new or empty folder
    #[arg(value_parser = local_path())]
    to: PathBuf,

    /// Print the key of each doubtful item, escaped, after "doubtful key: "
    #[arg(long)]
    list_doubtful: bool,

    /// Leave the doubtful items out
    #[arg(long)]
    drop_doubtful: bool,
}

pub fn run(command: &Salvage, pool: &str, out: &mut impl Write) -> Result<Verdict> {
    let Salvage { from, to, list_doubtful, drop_doubtful } = command;
    let salvaged = tools::salvage(from, to, pool, *drop_doubtful, &mut progress("salvaging"))
        .with_context(|| format!("cannot salvage {from:?} into {to:?}"))?;
    describe_losses(&salvaged, out)?;
    describe_doubts(&salvaged, command, out)?;
    let kept = salvaged.items - if *drop_doubtful { salvaged.doubtful } else { 0 };
    writeln!(out, "kept {kept} items in {} in {to:?}", ByteSize(salvaged.bytes))?;
    if let Some(time) = salvaged.last_written {
        writeln!(out, "last written: {time}")?;
    }
    if salvaged.is_whole() {
        writeln!(out, "nothing that was synced is lost")?;
        return Ok(Verdict::Yes);
    }
    if *list_doubtful {
        let print = |key: &[u8]| writeln!(out, "doubtful key: {}", escape(key));
        salvaged.list_doubtful(&mut progress("listing"), print).context("cannot list the keys")?;
    }
    Ok(Verdict::No(format!("{to:?} can be restored from, but may be only a part of the backup")))
}

fn describe_losses(salvaged: &Salvaged, out: &mut impl Write) -> Result<()> {
    for fault in &salvaged.faults {
        let Some(Loss { after, before, .. }) = fault.loss else {
            writeln!(out, "fault: {fault}")?;
            continue;
        };
        let when = match (after, before) {
            (Some(after), Some(before)) => format!("what was logged from {after} to {before}"),
            (Some(after), None) => format!("what was logged last, from {after} on"),
            (None, Some(before)) => format!("what was logged first, until {before}"),
            (None, None) => "what was logged there".into(),
        };
        writeln!(out, "lost: {when}: {fault}")?;
    }
    describe_torn_tail(&salvaged.torn_tail, out)?;
    if salvaged.lacks_digest {
        writeln!(
            out,
            "without a digest, all {} segments were taken; nothing tells whether there were earlier \
             or later ones, and later ones may have deleted, replaced or flushed any item",
            salvaged.unlisted
        )?;
        writeln!(
            out,
            "the heap's size is lost, so restore with -m, or get {}",
            ByteSize(salvaged.heap_bytes)
        )?;
    } else if salvaged.unlisted > 0 {
        writeln!(
            out,
            "{} segments were taken that are later than the digest; nothing tells whether they are \
             complete",
            salvaged.unlisted
        )?;
    }
    if salvaged.has_damaged_history {
        writeln!(out, "without its history, nothing tells whether the log was complete")?;
    }
    if salvaged.lacks_name {
        writeln!(
            out,
            "the pool's name is lost, and is now {}; --pool gives another",
            salvaged.pool
        )?;
    }
    if salvaged.void_tombstones > 0 {
        writeln!(
            out,
            "lost: {} deletes and evictions: they name their keys by a hash, whose seed is lost",
            salvaged.void_tombstones
        )?;
    }
    Ok(())
}

fn describe_doubts(salvaged: &Salvaged, command: &Salvage, out: &mut impl Write) -> Result<()> {
    let mut losses = salvaged.faults.iter().filter_map(|fault| fault.loss).peekable();
    if losses.peek().is_some() {
        writeln!(out, "items that were set in what is lost are missing, or have an earlier value")?;
    }
    if losses.any(|loss| loss.before.is_none()) {
        writeln!(out, "the end of the log is lost, so a flush may be undone")?;
    }
    match (salvaged.doubtful, command.drop_doubtful) {
        (0, _) if salvaged.is_whole() => {}
        (0, _) => writeln!(out, "no item is older than a known loss, so none undoes a delete")?,
        (count, true) => {
            writeln!(out, "left out {count} doubtful items, which are older than a loss")?
        }
        (count, false) => writeln!(
            out,
            "{count} items are doubtful: they are older than a loss, so a delete or an overwrite of \
             any of them may be undone; --list-doubtful prints their keys, and --drop-doubtful \
             leaves them out"
        )?,
    }
    Ok(())
}
