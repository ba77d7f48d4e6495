//! Deleting the files that hold memory. A file must have both one of our names and our contents.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use kv_control::{Folder, is_pool_name, pool_of_draft};
use kv_heap::Access;
use kv_store::{FormatError, SlowLabel, Superblock};
use nix::fcntl::OFlag;

use crate::heap::HeapFile;

struct Removal<'a> {
    report: &'a mut Vec<String>,
    deleted: usize,
    /// The programs that are attached to a deleted heap.
    users: BTreeSet<(u32, String)>,
    /// Those of the deleted heaps.
    superblocks: Vec<Superblock>,
}

/// Call with the folder locked. Returns how many files went. One failure does not stop the rest.
pub fn remove_all(folder: &Folder, report: &mut Vec<String>) -> Result<usize> {
    let mut heaps = Vec::new();
    for entry in folder.path().read_dir()? {
        let entry = entry?;
        heaps.extend(entry.file_name().to_str().is_some_and(is_heap_name).then(|| entry.path()));
    }
    heaps.sort();
    let mut removal =
        Removal { report, deleted: 0, users: BTreeSet::new(), superblocks: Vec::new() };
    // Heaps go first, since a bookkeeper refuses one that has lost its slow tier.
    let mut results = Vec::from_iter(heaps.iter().map(|path| removal.heap(path)));
    for pool in folder.pools_with("slow") {
        results.push(removal.slow_tier(&folder.heap(&pool)));
    }
    removal.explain();
    let failures = results.into_iter().filter_map(Result::err).map(|error| format!("{error:#}"));
    let failures = Vec::from_iter(failures);
    ensure!(failures.is_empty(), "{}", failures.join("; "));
    Ok(removal.deleted)
}

/// A heap, or one that a killed bookkeeper or client was making.
fn is_heap_name(name: &str) -> bool {
    let is_bookkeepers = |(pool, kind)| is_pool_name(pool) && (kind == "heap" || kind == "new");
    name.split_once('.').is_some_and(is_bookkeepers) || pool_of_draft(name).is_some()
}

/// `None` unless it is a plain file.
fn open(path: &Path) -> Result<Option<File>> {
    let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK;
    let file = path.symlink_metadata().and_then(|status| {
        let open = || File::options().read(true).custom_flags(flags.bits()).open(path);
        status.is_file().then(open).transpose()
    });
    match file {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        file => file.with_context(|| format!("cannot open {path:?} as this user")),
    }
}

impl Removal<'_> {
    fn heap(&mut self, path: &Path) -> Result<()> {
        let superblock_of = |file| Superblock::read(file).or_else(|_| Superblock::read_spare(file));
        let is_heap = |file: &&File| {
            !matches!(Superblock::read(file), Err(FormatError::Foreign | FormatError::Io(_)))
                || Superblock::read_spare(file).is_ok()
        };
        let file = open(path)?;
        let Some(file) = file.as_ref().filter(is_heap) else {
            self.report.push(format!("left {path:?}, which is not a libkv heap"));
            return Ok(());
        };
        let store = HeapFile::at(path, Access::ReadWrite).ok().and_then(|heap| heap.map().ok());
        self.delete(path, file)?;
        self.superblocks.extend(superblock_of(file));
        if let Some(store) = store {
            // Otherwise clients would go on with it until they next look at the file.
            store.retire();
            self.users.extend(store.clients().map(|(_, it)| (it.pid, it.printable_name())));
        }
        Ok(())
    }

    /// `POOL.slow` is the tier's file, or a link to it.
    fn slow_tier(&mut self, heap: &Path) -> Result<()> {
        let link = heap.with_extension("slow");
        let target = fs::read_link(&link).ok().map(|target| heap.with_file_name(target));
        let path = target.clone().unwrap_or_else(|| link.clone());
        let mut unfinished = path.clone().into_os_string();
        unfinished.push(".new");
        let deleted_before = self.deleted;
        for path in [path, PathBuf::from(unfinished)] {
            let Some(file) = open(&path)? else { continue };
            // Outside the folder, a label is not enough: the tier may be another cache's by now.
            let is_orphan = target.is_none() && !heap.exists() && SlowLabel::read(&file).is_some();
            if is_orphan || self.superblocks.iter().any(|heap| heap.owns_slow(&file)) {
                self.delete(&path, &file)?;
            } else {
                self.report.push(format!("left {path:?}, which is no deleted heap's slow tier"));
            }
        }
        if target.is_some() && self.deleted > deleted_before && !link.exists() {
            fs::remove_file(&link).with_context(|| format!("cannot delete {link:?}"))?;
        }
        Ok(())
    }

    fn delete(&mut self, path: &Path, file: &File) -> Result<()> {
        let held = ByteSize(file.metadata()?.blocks() * 512);
        fs::remove_file(path).with_context(|| format!("cannot delete {path:?}"))?;
        self.report.push(format!("deleted {path:?}, which held {held}"));
        self.deleted += 1;
        Ok(())
    }

    fn explain(&mut self) {
        if self.superblocks.iter().any(|heap| heap.geometry.shape.journaled) {
            self.report.push("backups stay, and the next start restores their items".into());
        }
        if !self.users.is_empty() {
            self.report
                .push("the memory comes back only when these processes let go of it:".into());
            self.report.extend(self.users.iter().map(|(pid, name)| format!("{pid:>8}  {name}")));
        }
    }
}
