//! `kvctl backup snapshot`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use clap::Args;
use kv_backup::tools::{self, Attempt, CurrentStore, Draft, Wanted};
use kv_heap::Access;
use kv_store::{Origin, Store};
use libkv_client::Options;

use super::local_path;
use super::progress::{note, progress};
use super::replicas::local_replicas;
use crate::heap::{CurrentHeap, HeapFile, Target};
use crate::{SYNC_TIMEOUT, Verdict};

/// For a replica to become usable. It starts again while a log that is being rewritten grows.
const REPLICA_TIMEOUT: Duration = Duration::from_secs(3);
const STALLED_REWRITE_TIMEOUT: Duration = Duration::from_secs(30);
const QUIET_WAIT: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(100);
/// The heap's clock moves in ticks, of at most half of this.
const CLOCK_SLACK: Duration = Duration::from_millis(20);

#[derive(Debug, Args)]
pub struct Snapshot {
    /// A new or empty folder
    // `--dir` has the id `dir`.
    #[arg(value_name = "DIR", value_parser = local_path())]
    folder: PathBuf,

    /// Read the heap even if there is a local backup. This needs no bookkeeper
    #[arg(long)]
    from_heap: bool,
}

impl CurrentStore for CurrentHeap<'_> {
    fn store(&mut self) -> &Store {
        CurrentHeap::store(self)
    }
}

pub fn run(target: &Target, command: &Snapshot, out: &mut impl Write) -> Result<Verdict> {
    let (began, folder) = (Instant::now(), &command.folder);
    let heap = HeapFile::of(target, Access::ReadOnly)?;
    let replicas = match command.from_heap {
        true => Vec::new(),
        false => {
            local_replicas(target).context("cannot find the backup (--from-heap does without)")?
        }
    };
    ensure!(
        heap.map().context("cannot read the heap")?.is_trusted(&Origin::of(&heap.file)?),
        "the heap is a copy or from another boot, and was not shut down cleanly, so its pages may be \
         from different moments"
    );
    let owner = heap.file.metadata()?;
    drop(heap);
    let write = || {
        let mut draft = Draft::create(folder, owner)?;
        if !replicas.is_empty() && from_replicas(target, &replicas, began, &mut draft, folder, out)?
        {
            return Ok(());
        }
        from_heap(target, &mut draft, folder, out)
    };
    write().with_context(|| format!("cannot write a snapshot to {folder:?}"))?;
    Ok(Verdict::Yes)
}

fn from_heap(
    target: &Target,
    draft: &mut Draft,
    folder: &Path,
    out: &mut impl Write,
) -> Result<()> {
    let mut heap = CurrentHeap::of(target)?;
    let (items, bytes) =
        tools::snapshot_heap(&mut heap, &target.pool, draft, &mut progress("reading the heap"))?;
    writeln!(out, "wrote {items} items in {} from the heap to {folder:?}", ByteSize(bytes))?;
    writeln!(
        out,
        "it has every write that was acknowledged before it began; of the writes made meanwhile it \
         may have a later one without an earlier one, even across a sync"
    )?;
    Ok(())
}

/// Returns false, having written nothing, if no replica is known to have the latest writes.
fn from_replicas(
    target: &Target,
    replicas: &[PathBuf],
    began: Instant,
    draft: &mut Draft,
    folder: &Path,
    out: &mut impl Write,
) -> Result<bool> {
    let (mut waiting_since, mut rewritten, mut on_disk) = (None, None, None);
    loop {
        let store = target.read()?;
        // Each heap has its own idea of how far the log has got, and a resize replaces it.
        if on_disk.as_ref().is_none_or(|(id, _, _)| *id != store.superblock().id) {
            let failure = sync(target).err();
            if target.read()?.superblock().id != store.superblock().id {
                continue;
            }
            if let Some(error) = failure.as_ref().filter(|_| !await_disk(&store, began)) {
                note(&format!("the sync failed: {error}"));
                note("no replica is known to have the latest writes, so the heap is read instead");
                return Ok(false);
            }
            on_disk = Some((store.superblock().id, Wanted::by(&store), failure));
        }
        let Some((_, wanted, failure)) = &on_disk else { continue };
        let attempt = tools::snapshot(replicas, wanted, draft, &mut progress("copying"))?;
        let waited = waiting_since.get_or_insert_with(Instant::now).elapsed();
        match attempt {
            Attempt::Done { replica, bytes, notes } => {
                if let Some(error) = failure {
                    note(&format!("the sync failed: {error}; but {replica:?} is current"));
                }
                notes.iter().for_each(|text| note(&format!("passed over: {text}")));
                writeln!(out, "copied {} from {replica:?} to {folder:?}", ByteSize(bytes))?;
                writeln!(out, "it has every write that was acknowledged before it began")?;
                return Ok(true);
            }
            Attempt::Incomplete { position } => match rewritten.replace(position) {
                None => note("waiting until the backup has been written again from the heap"),
                Some(earlier) if earlier != position => waiting_since = None,
                Some(_) => ensure!(
                    waited < STALLED_REWRITE_TIMEOUT,
                    "the backup is incomplete, and does not grow; run kvctl doctor, or use --from-heap"
                ),
            },
            Attempt::Failed(_) if waited < REPLICA_TIMEOUT => {}
            Attempt::Failed(reasons) => {
                bail!("no replica will do: {}. Use --from-heap", reasons.join("; "))
            }
        }
        sleep(PAUSE);
    }
}

fn sync(target: &Target) -> libkv_client::Result<()> {
    let options = libkv_client::internal::without_creating(Options::new())
        .dir(target.folder.path())
        .pool(&target.pool);
    let (running, ended) = mpsc::channel::<()>();
    thread::spawn(move || {
        if ended.recv_timeout(QUIET_WAIT) == Err(RecvTimeoutError::Timeout) {
            note("waiting for the backup to sync");
        }
    });
    let result = options.lock_timeout(SYNC_TIMEOUT).attach()?.sync();
    drop(running);
    result
}

/// A sync fails if too few replicas confirm it. Returns whether the heap says, within a short time,
/// that the log has every change from before `began` all the same.
fn await_disk(store: &Store, began: Instant) -> bool {
    let (Some(journal), asked) = (store.journal(), Instant::now()) else { return false };
    while asked.elapsed() < REPLICA_TIMEOUT {
        let age = began.elapsed();
        let is_later = |lag| Duration::from_millis(lag) + CLOCK_SLACK < age;
        if journal.lag_millis().is_none_or(is_later) && !journal.has_gap() {
            return true;
        }
        sleep(PAUSE);
    }
    false
}
