//! Making a heap.
//!
//! Each process that finds none formats a *draft* of its own, in which only the tables have memory.
//! The first to rename its draft wins. All of them then give that one file its memory, which does no
//! harm if it is done twice. So nobody waits, and a race takes the memory of one heap.

use std::fs::{self, DirBuilder, File, Permissions};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use kv_control::size::MIB;
use kv_control::{pool_of_draft, space};
use kv_heap::{Access, host};
use kv_store::{Geometry, Origin, Settings, Superblock};
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::process::{Resource, geteuid, getrlimit};

use super::{Place, map, memory};
use crate::{Error, Result};

/// By the bits for set-group-ID and for the group's writes.
pub(super) fn is_for_its_group(folder: &fs::Metadata) -> bool {
    folder.mode() & 0o2020 == 0o2020
}

#[inline(never)]
pub(super) fn geometry(bytes: u64) -> Result<Box<Geometry>, String> {
    let sizes = Geometry::MIN_HEAP_BYTES as u64..=Geometry::MAX_HEAP_BYTES as u64;
    let rounded = sizes.contains(&bytes).then(|| (bytes as usize).next_multiple_of(MIB));
    let geometry = rounded.and_then(|bytes| Geometry::new(bytes).ok().map(Box::new));
    geometry.ok_or_else(|| format!("a heap has from 8 MiB to 1 TiB, not {bytes} bytes"))
}

/// It succeeds also if another process has made the heap first.
#[inline(never)]
pub(super) fn ensure_heap(place: &Place<'_>, bytes: u64) -> Result<()> {
    // Also if it is not needed, so that the mistake does not wait for the next reboot.
    let geometry = geometry(bytes).map_err(|reason| Error::unusable(place.folder, reason))?;
    if place.path.symlink_metadata().is_ok() {
        return Ok(());
    }
    let draft = path_of_draft(place)?;
    let result = create_draft(&draft)
        .and_then(|file| format(&file, &geometry))
        .and_then(|()| Ok(renameat_with(CWD, &draft, CWD, &place.path, RenameFlags::NOREPLACE)?));
    let _ = fs::remove_file(&draft);
    match result {
        // The winner may have taken the room that we were counting, or removed our draft.
        Err(_) if place.path.symlink_metadata().is_ok() => Ok(()),
        result => result.map_err(|error| place.failure("create", &place.path, error)),
    }
}

/// Creates the folder if there is none.
#[inline(never)]
fn path_of_draft(place: &Place<'_>) -> Result<PathBuf> {
    let folder = place.folder.path();
    place.folder.ensure_no_tilde().map_err(|error| place.failure("create", folder, error))?;
    let made = DirBuilder::new().recursive(true).mode(0o755).create(folder);
    made.map_err(|error| place.failure("create", folder, error))?;
    if place.folder.is_usurped() {
        return Err(Error::unusable(place.folder, "the folder belongs to another user"));
    }
    Ok(place.folder.draft(place.pool, random()))
}

#[inline(never)]
fn create_draft(path: &Path) -> io::Result<File> {
    let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
    let folder = fs::metadata(path.parent().unwrap_or(path))?;
    file.set_permissions(Permissions::from_mode(if is_for_its_group(&folder) {
        0o660
    } else {
        0o600
    }))?;
    // A server's workers must still get in once they have dropped root's privileges.
    if geteuid().is_root() && folder.uid() != 0 {
        let _ = fchown(&file, Some(folder.uid()), Some(folder.gid()));
    }
    Ok(file)
}

/// Makes an empty heap of an empty file. Its log has no memory yet.
#[inline(never)]
pub(super) fn format(file: &File, geometry: &Geometry) -> io::Result<()> {
    lay_out(file, geometry)?;
    let store = map(file, Access::ReadWrite).map_err(io::Error::other)?;
    store.format(geometry.heap_bytes);
    store.adopt(&Origin::of(file)?, Settings::default(), host::cpus()).map_err(io::Error::other)?;
    store.mark_standalone(store.keeper_id());
    // Or after a power cut, the name could belong to a file that is not known to be a heap.
    file.sync_all()
}

#[inline(never)]
fn lay_out(file: &File, geometry: &Geometry) -> io::Result<()> {
    let bytes = geometry.heap_bytes;
    // Trying it would raise SIGXFSZ, which ends the program.
    if let Some(limit) = getrlimit(Resource::Fsize).current.filter(|&it| it < bytes as u64) {
        let reason =
            format!("this process may make no file larger than {limit} bytes; raise ulimit -f");
        return Err(io::Error::other(reason));
    }
    memory::ensure_room(file, bytes).map_err(io::Error::other)?;
    Superblock { geometry: *geometry, seed: random(), id: random() }.write(file)?;
    file.set_len(bytes as u64)?;
    space::fill(file, 0..geometry.log_start())
}

/// Call once the heap exists. No draft is then of any use, and some may be left by the killed.
pub(super) fn remove_drafts(place: &Place<'_>) {
    for entry in place.folder.path().read_dir().into_iter().flatten().flatten() {
        if entry.file_name().to_str().and_then(pool_of_draft) == Some(place.pool) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Forked children inherit the state's keys, so more goes into it.
fn random() -> u64 {
    RandomState::new().hash_one((std::process::id(), host::unix_micros()))
}
