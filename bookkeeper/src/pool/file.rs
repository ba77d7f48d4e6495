//! Heap files on the file system. A file that is not ours is never written to or removed.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use kv_heap::Access;
use kv_store::{FormatError, Superblock};
use nix::errno::Errno;
use nix::sys::statvfs::fstatvfs;
use nix::unistd::geteuid;

use crate::size;

pub fn open(path: &Path, access: Access) -> io::Result<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    File::options().read(true).write(access == Access::ReadWrite).custom_flags(flags).open(path)
}

/// `None` if there is no such file.
pub fn open_existing(path: &Path) -> Result<Option<File>> {
    const ELSEWHERE: &str = "move it away, or choose another folder with --dir";
    let status = match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        status => status.with_context(|| format!("cannot open {path:?}"))?,
    };
    ensure!(status.is_file(), "{path:?} is not a plain file; {ELSEWHERE}");
    let owner = status.uid();
    ensure!(
        owner == geteuid().as_raw(),
        "{path:?} belongs to user {owner}; run as that user, {ELSEWHERE}"
    );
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
    file.set_permissions(Permissions::from_mode(0o600))?;
    allocate(&file, path, superblock.geometry.heap_bytes)?;
    Ok(Some(file))
}

/// A heap file that has yet to get its name. It is removed when dropped.
pub struct Unpublished(PathBuf);

impl Unpublished {
    pub fn create(final_path: &Path, superblock: &Superblock) -> Result<(Self, File)> {
        let geometry = superblock.geometry;
        let path = final_path.with_extension("new");
        if let Ok(leftover) = open(&path, Access::ReadOnly) {
            let foreign = matches!(
                Superblock::read(&leftover),
                Err(FormatError::Foreign | FormatError::Io(_))
            );
            ensure!(
                !foreign || leftover.metadata()?.len() == 0,
                "{path:?} is in the way and is not ours; move it"
            );
            fs::remove_file(&path)?;
        }
        let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path);
        let file = file.with_context(|| format!("cannot create {path:?}"))?;
        let unpublished = Self(path);
        file.set_permissions(Permissions::from_mode(0o600))?;
        ensure_room(&file, final_path, geometry.heap_bytes)?;
        // First of all, so that what a kill leaves behind is known to be ours.
        superblock.write(&file)?;
        allocate(&file, final_path, geometry.heap_bytes)?;
        Ok((unpublished, file))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn publish(self, final_path: &Path) -> Result<()> {
        fs::rename(&self.0, final_path).with_context(|| format!("cannot create {final_path:?}"))?;
        // Or a power cut could bring back the heap that this one replaces.
        if let Some(folder) = final_path.parent() {
            File::open(folder)?.sync_all()?;
        }
        Ok(())
    }
}

impl Drop for Unpublished {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// A client that touched a hole on a full file system would die of SIGBUS.
fn allocate(file: &File, path: &Path, bytes: usize) -> Result<()> {
    let status = file.metadata()?;
    let missing = bytes.saturating_sub(status.blocks() as usize * 512);
    if missing == 0 && status.len() == bytes as u64 {
        return Ok(());
    }
    ensure_room(file, path, missing)?;
    loop {
        match nix::fcntl::posix_fallocate(file, 0, bytes as i64) {
            Err(Errno::EINTR) => {}
            Err(error) => bail!(
                "cannot allocate {} for {path:?}: {}; lower -m, or choose another folder with --dir",
                size::show(bytes),
                error.desc()
            ),
            Ok(()) => return Ok(()),
        }
    }
}

fn ensure_room(file: &File, path: &Path, bytes: usize) -> Result<()> {
    let system = fstatvfs(file)?;
    let free = (system.blocks_available() * system.fragment_size()) as usize;
    // A file system without a limit reports no blocks at all.
    ensure!(
        bytes <= free || system.blocks() == 0,
        "{path:?} needs {} but its file system has only {} free; lower -m, choose another folder \
         with --dir, or enlarge the file system (in Docker, with --shm-size)",
        size::show(bytes),
        size::show(free)
    );
    Ok(())
}
