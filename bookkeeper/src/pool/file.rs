//! Heap files on the file system. A file that is not ours is never written to or removed.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use kv_control::memory::Limits;
pub use kv_control::space::{allocated_bytes, free_bytes};
use kv_heap::{Access, Mapping};
use kv_store::{FormatError, Superblock};
use nix::fcntl::{FallocateFlags, fallocate, posix_fallocate};

use crate::dry_run::DryRun;
use crate::size;
use crate::user_namespace::{USERS, is_own_file};

pub fn open(path: &Path, access: Access) -> io::Result<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    File::options().read(true).write(access == Access::ReadWrite).custom_flags(flags).open(path)
}

pub fn is_dax_folder(path: &Path) -> bool {
    let nameless = File::options().read(true).write(true).custom_flags(libc::O_TMPFILE).open(path);
    nameless.is_ok_and(|file| Mapping::is_dax(file.as_fd()))
}

/// Makes the file private, and gives its tables memory. `None` if there is no such file.
pub fn open_existing(path: &Path) -> Result<Option<(File, Superblock)>> {
    let Some((file, superblock)) = inspect(path)? else { return Ok(None) };
    file.set_permissions(Permissions::from_mode(0o600))?;
    allocate_front(&file, path, superblock.geometry.log_start())?;
    Ok(Some((file, superblock)))
}

/// Opens a heap's file, and changes nothing. `None` if there is no such file.
pub fn inspect(path: &Path) -> Result<Option<(File, Superblock)>> {
    const ELSEWHERE: &str = "move it away, or choose another folder with --dir";
    let status = match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        status => status.with_context(|| format!("cannot open {path:?}"))?,
    };
    ensure!(status.is_file(), "{path:?} is not a plain file; {ELSEWHERE}");
    let owner = status.uid();
    let is_own = is_own_file(path, &status);
    ensure!(
        is_own || !USERS.is_ambiguous(owner),
        "{path:?} is not this user's: in this user namespace, every unmapped owner is shown as \
         {owner}; run as its owner, {ELSEWHERE}"
    );
    ensure!(is_own, "{path:?} belongs to user {owner}; run as that user, {ELSEWHERE}");
    let file = open(path, Access::ReadWrite)
        .with_context(|| format!("cannot open {path:?}; give it mode 600"))?;
    let superblock = Superblock::read(&file).map_err(|error| {
        let remedy = match error {
            FormatError::Newer { .. } if Superblock::read_spare(&file).is_ok() => {
                "upgrade libkv, or run kvctl check --repair if no newer one has used it"
            }
            _ if Superblock::read_spare(&file).is_ok() => {
                "run kvctl check --repair, or delete it to start empty"
            }
            FormatError::Newer { .. } => "upgrade libkv, or delete it to start empty",
            FormatError::Truncated { .. } | FormatError::Damaged => "delete it to start empty",
            _ => ELSEWHERE,
        };
        anyhow!("cannot use {path:?}: {error}; {remedy}")
    })?;
    Ok(Some((file, superblock)))
}

/// Where a heap is made, before it gets its name.
pub fn unpublished_heap(path: &Path) -> PathBuf {
    path.with_extension("new")
}

pub fn looks_like_a_heap(file: &File) -> bool {
    !matches!(Superblock::read(file), Err(FormatError::Foreign | FormatError::Io(_)))
}

/// A file that has yet to get its name. It is removed when dropped.
pub struct Unpublished(PathBuf);

impl Unpublished {
    pub fn heap(
        final_path: &Path,
        superblock: &Superblock,
        held_bytes: usize,
    ) -> Result<(Self, File)> {
        let (unpublished, file) = Self::create(unpublished_heap(final_path), looks_like_a_heap)?;
        ensure_room(&file, final_path, held_bytes)?;
        // First of all, so that what a kill leaves behind is known to be ours.
        superblock.write(&file)?;
        set_len(&file, final_path, superblock.geometry.heap_bytes)?;
        allocate_front(&file, final_path, held_bytes)?;
        file.sync_all()?;
        Ok((unpublished, file))
    }

    pub fn create(path: PathBuf, is_ours: impl Fn(&File) -> bool) -> Result<(Self, File)> {
        if ensure_replaceable(&path, is_ours)? {
            fs::remove_file(&path)?;
        }
        let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path);
        let file = file.with_context(|| format!("cannot create {path:?}"))?;
        let unpublished = Self(path);
        file.set_permissions(Permissions::from_mode(0o600))?;
        Ok((unpublished, file))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn publish(self, final_path: &Path) -> Result<()> {
        fs::rename(&self.0, final_path).with_context(|| format!("cannot create {final_path:?}"))?;
        // Or a power cut could bring back the file that this one replaces. The rename stands, though.
        if let Err(error) = sync_folder_of(final_path) {
            tracing::warn!("cannot sync the folder of {final_path:?}: {error}");
        }
        Ok(())
    }

    /// If that fails, the file stays under its other name.
    pub fn publish_or_keep(self, final_path: &Path) -> Result<()> {
        let this = std::mem::ManuallyDrop::new(self);
        fs::rename(&this.0, final_path)
            .and_then(|()| sync_folder_of(final_path))
            .with_context(|| format!("cannot create {final_path:?}"))
    }
}

impl Drop for Unpublished {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

/// Returns whether there is a file.
pub fn ensure_replaceable(path: &Path, is_ours: impl Fn(&File) -> bool) -> Result<bool> {
    let Ok(status) = path.symlink_metadata() else { return Ok(false) };
    let is_harmless =
        || status.len() == 0 || open(path, Access::ReadOnly).is_ok_and(|file| is_ours(&file));
    ensure!(status.is_file() && is_harmless(), "{path:?} is in the way and is not ours; move it");
    Ok(true)
}

pub fn set_len(file: &File, path: &Path, bytes: usize) -> Result<()> {
    file.set_len(bytes as u64).map_err(|error| no_room(path, bytes, &error))
}

/// A client that touched a hole on a full file system would die of SIGBUS. Whatever the file has
/// allocated is taken to lie in the ranges.
pub fn allocate(file: &File, path: &Path, ranges: &[Range<usize>]) -> Result<()> {
    let bytes: usize = ranges.iter().map(Range::len).sum();
    let missing = bytes.saturating_sub(allocated_bytes(file));
    if missing == 0 {
        return Ok(());
    }
    ensure_room(file, path, missing)?;
    for range in ranges {
        fill(file, range.clone()).map_err(|error| no_room(path, bytes, &error))?;
    }
    Ok(())
}

/// Fails unless this many more bytes would fit, beside what the dry run has booked.
pub fn try_allocate(path: &Path, bytes: usize, dry_run: &mut DryRun) -> Result<()> {
    if bytes == 0 {
        return Ok(());
    }
    let (folder, booked) = dry_run.book(path, bytes as isize)?;
    ensure_room(&folder, path, booked)
}

pub fn allocate_front(file: &File, path: &Path, bytes: usize) -> Result<()> {
    allocate(file, path, std::slice::from_ref(&(0..bytes)))
}

pub fn fill(file: &File, range: Range<usize>) -> io::Result<()> {
    match kv_control::space::fill(file, range.clone()) {
        // The C library then writes to each block.
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
            Ok(posix_fallocate(file, range.start as i64, range.len() as i64)?)
        }
        result => result,
    }
}

pub fn punch(file: &File, range: Range<usize>) -> io::Result<()> {
    let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    Ok(fallocate(file, mode, range.start as i64, range.len() as i64)?)
}

fn no_room(path: &Path, bytes: usize, error: &io::Error) -> anyhow::Error {
    anyhow!(
        "cannot allocate {} for {path:?}: {error}; lower -m, or choose another folder with --dir",
        size::show(bytes)
    )
}

pub fn ensure_room(file: &File, path: &Path, bytes: usize) -> Result<()> {
    let free = free_bytes(file)?;
    ensure!(
        bytes <= free,
        "{path:?} needs {} but its file system has only {} free; lower -m, choose another folder \
         with --dir, or enlarge the file system (in Docker, with --shm-size)",
        size::show(bytes),
        size::show(free)
    );
    let obtainable = Limits::behind(file).map_or(usize::MAX, |memory| memory.obtainable());
    ensure!(
        bytes <= obtainable,
        "{path:?} needs {} but the machine or cgroup has only {} of memory left; lower -m, or use \
         --elastic",
        size::show(bytes),
        size::show(obtainable)
    );
    Ok(())
}
