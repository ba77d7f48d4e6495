use std::io;
use std::path::PathBuf;

use crate::FORMAT_VERSION;

const EIO: i32 = 5;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {path:?}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
    #[error("{0:?} is in use as a backup already; choose another folder")]
    InUse(PathBuf),
    #[error("{0:?} is not libkv's; move it away, or choose another folder")]
    Foreign(PathBuf),
    #[error("{0:?} has format {1}, and this libkv knows only format {FORMAT_VERSION}; upgrade it")]
    Newer(PathBuf, u32),
    #[error("{0:?} is the backup of another pool, named {1:?}; choose another folder")]
    OtherPool(PathBuf, String),
    #[error("{0:?} and {1:?} are backups of different pools; leave one out")]
    Unrelated(PathBuf, PathBuf),
    #[error(
        "{0:?} is the backup of another pool's heap, or of one that this pool has lost; choose \
         another folder, or delete the heap file to restore from this one"
    )]
    OtherHeap(PathBuf),
    /// With what is wrong in each replica.
    #[error(
        "the backup is damaged: {}. No file has been changed. Put a sound copy in place, or move \
         the folder away to start empty", .0.join("; ")
    )]
    Damaged(Vec<String>),
    #[error("the backup does not fit the heap: {0}; raise -m")]
    DoesNotFit(kv_store::Error),
    #[error(transparent)]
    Store(#[from] kv_store::Error),
}

impl Error {
    /// What clients are told.
    pub(crate) fn errno(&self) -> i32 {
        match self {
            Self::Io { cause, .. } => cause.raw_os_error().unwrap_or(EIO),
            _ => EIO,
        }
    }
}
