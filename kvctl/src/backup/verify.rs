//! `kvctl backup verify`.

use std::io::{ErrorKind, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bytesize::ByteSize;
use kv_backup::tools::{self, Verified};

use super::progress::progress;
use crate::Verdict;
use kv_backup::quoted;

pub fn run(folder: &Path, out: &mut impl Write) -> Result<Verdict> {
    let result = tools::verify(folder, &mut progress("verifying"));
    let found = match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(Verdict::No(format!("{folder:?} is not a backup: {error}")));
        }
        result => result.with_context(|| format!("cannot read {folder:?}"))?,
    };
    found.faults.iter().try_for_each(|fault| writeln!(out, "fault: {fault}"))?;
    describe_torn_tail(&found.torn_tail, out)?;
    if found.unlisted > 0 {
        writeln!(
            out,
            "note: {} segments are later than the digest, so a restore ignores them; salvage does not",
            found.unlisted
        )?;
    }
    describe_contents(&found, out)?;
    if !found.faults.is_empty() {
        return Ok(Verdict::No(format!(
            "the backup is not sound; kvctl backup salvage {} NEW_FOLDER keeps all that is",
            quoted(folder)
        )));
    }
    let about = if found.are_items_estimated { "about " } else { "" };
    writeln!(out, "sound: {about}{} items", found.items)?;
    Ok(Verdict::Yes)
}

pub fn describe_torn_tail(
    tail: &Option<(PathBuf, Range<u64>)>,
    out: &mut impl Write,
) -> Result<()> {
    if let Some((path, Range { start, end })) = tail {
        writeln!(
            out,
            "note: {path:?} has a torn tail, at bytes {start} to {end}: a write that was cut short \
             or is under way, and that nothing shows to have been synced"
        )?;
    }
    Ok(())
}

fn describe_contents(found: &Verified, out: &mut impl Write) -> Result<()> {
    if let Some((pool, heap_bytes)) = found.pool.as_ref().zip(found.heap_bytes) {
        writeln!(out, "pool: {}, with a heap of {}", pool.escape_debug(), ByteSize(heap_bytes))?;
    }
    if let Some(time) = found.last_written {
        writeln!(out, "last written: {time}")?;
    }
    writeln!(out, "size: {} in {} segments", ByteSize(found.bytes), found.segments)?;
    Ok(())
}
