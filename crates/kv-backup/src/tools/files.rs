//! The steps on the file system that the tools share.

use std::fs::{self, DirBuilder, File, Metadata, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::Path;
use std::time::{Duration, Instant};

/// A killed bookkeeper keeps its lock until the kernel has taken its memory apart.
const LOCK_TIMEOUT: Duration = Duration::from_millis(500);

/// Takes the lock that a bookkeeper holds on each of its folders, or fails with `WouldBlock`.
pub fn lock(folder: &Path) -> io::Result<File> {
    let (file, began) = (open_folder(folder)?, Instant::now());
    loop {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) if began.elapsed() < LOCK_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(1));
            }
            result => return result.map(|()| file).map_err(Into::into),
        }
    }
}

/// With the dot, opening fails on anything else, where it could hang on a pipe.
pub(super) fn open_folder(folder: &Path) -> io::Result<File> {
    File::open(folder.join("."))
}

pub(super) fn sync_folder(folder: &Path) -> io::Result<()> {
    open_folder(folder)?.sync_all()
}

/// In order. A name that is not Unicode is none of ours.
pub(super) fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    let entries = fs::read_dir(folder)?;
    let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut names = names.collect::<io::Result<Vec<_>>>()?;
    names.sort();
    Ok(names)
}

/// Gives a file that root has made to the owner of `model`, so that the bookkeeper can use it.
pub(super) fn hand_over(file: &File, model: &Metadata) -> io::Result<()> {
    if file.metadata()?.uid() == 0 && model.uid() != 0 {
        fchown(file, Some(model.uid()), Some(model.gid()))?;
    }
    Ok(())
}

pub(super) fn create_private_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().mode(0o700).create(path)
}

pub(super) fn is_missing(path: &Path) -> bool {
    path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
}
