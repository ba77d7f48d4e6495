use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use kv_control::{Greeting, Role};
use kv_heap::{Access, FileId};
use kv_store::{
    BlockId, Caller, ClientInfo, FormatError, Origin, Protection, Report, SCRATCH_BYTES, Store,
    Superblock,
};

use crate::Verdict;
use crate::heap::{HeapFile, Target};

const LOCK_TIMEOUT: Duration = Duration::from_secs(5);
const MOST_HEAPS: usize = 10;
const PROBLEMS_SHOWN: usize = 20;
const ADVICE: &str = "the heap is damaged; kvctl check --repair keeps all that is sound";

pub fn run(
    target: &Target,
    path: Option<&Path>,
    repair: bool,
    out: &mut impl Write,
) -> Result<Verdict> {
    let access = if repair { Access::ReadWrite } else { Access::ReadOnly };
    if let Some(path) = path {
        return check(HeapFile::at(path, access)?, repair, out);
    }
    for _ in 0..MOST_HEAPS {
        let heap = HeapFile::of(target, access)?;
        let (checked, mut findings) = (FileId::of(&heap.file)?, Vec::new());
        let verdict = check(heap, repair, &mut findings);
        if FileId::at(&target.heap()).is_ok_and(|named| named != checked) {
            writeln!(out, "note: the heap was replaced meanwhile, so the new one is checked")?;
            continue;
        }
        out.write_all(&findings)?;
        return verdict;
    }
    bail!("the heap keeps being replaced; check it once its size has settled")
}

fn check(mut heap: HeapFile, repair: bool, out: &mut impl Write) -> Result<Verdict> {
    let superblock = match Superblock::read(&heap.file)
        .or_else(|error| Superblock::read_spare(&heap.file).map_err(|_| error))
    {
        Err(FormatError::Io(error)) => return Err(error.into()),
        Err(error) => return Ok(Verdict::No(format!("cannot check this file: {error}"))),
        Ok(superblock) => superblock,
    };
    if !superblock.is_intact_in(&heap.file) {
        writeln!(out, "one copy of the superblock is damaged")?;
        if !repair {
            return Ok(Verdict::No(ADVICE.into()));
        }
        superblock.write(&heap.file)?;
    }
    let store = heap.map()?;
    if !store.is_trusted(&Origin::of(&heap.file)?) {
        writeln!(
            out,
            "note: it is a copy or from another boot, and was not shut down cleanly, so a bookkeeper would not use it"
        )?;
    }
    let progress = ProgressBar::new(store.check_steps() as u64);
    let mut report = store.check(|| progress.inc(1))?;
    progress.finish_and_clear();
    list_problems(&report, out)?;
    if repair {
        report = repair_heap(&store, &mut heap)?;
        writeln!(out, "repaired")?;
        list_problems(&report, out)?;
    }
    if !report.is_sound() {
        return Ok(Verdict::No(
            if repair { "damage remains; try again, or delete the heap file" } else { ADVICE }
                .into(),
        ));
    }
    writeln!(out, "sound: {} items in {}", report.items, bytesize::ByteSize(report.bytes))?;
    Ok(Verdict::Yes)
}

fn list_problems(report: &Report, out: &mut impl Write) -> Result<()> {
    report
        .problems
        .iter()
        .take(PROBLEMS_SHOWN)
        .try_for_each(|problem| writeln!(out, "{problem}"))?;
    if report.problem_count > PROBLEMS_SHOWN {
        writeln!(out, "and {} more problems", report.problem_count - PROBLEMS_SHOWN)?;
    }
    Ok(())
}

fn repair_heap(store: &Store, heap: &mut HeapFile) -> Result<Report> {
    let (uid, name) =
        (nix::unistd::geteuid().as_raw(), Greeting::new("", Role::Direct, false).name);
    let info = ClientInfo::new(std::process::id(), uid, Protection::Ungated, name);
    let presence = store.join(&info, heap.presence.take().context("no write access")?)?;
    let caller =
        Caller { owner: presence.owner(), block: BlockId::SHARED, lock_timeout: LOCK_TIMEOUT };
    let was_closed = store.is_closed();
    let progress = ProgressBar::new(2 * store.check_steps() as u64);
    let report = store.writer(&caller, &mut vec![0; SCRATCH_BYTES]).repair(|| progress.inc(1));
    progress.finish_and_clear();
    store.leave(caller.owner);
    if was_closed {
        store.close(LOCK_TIMEOUT)?;
    }
    report.context("the repair was cut short")
}
