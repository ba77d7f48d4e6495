use std::io;
use std::path::PathBuf;

use rustix::io::Errno;

use crate::{Conflict, FORMAT_VERSION};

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
    #[error("{0}")]
    Conflict(Box<Conflict>),
    #[error(
        "{0:?} holds no backup, and --backup-must-exist forbids beginning one. Mount its disk, or \
         start once without that setting"
    )]
    NoLog(PathBuf),
    #[error("{0:?} has not answered for {1} seconds")]
    Hung(PathBuf, u64),
    #[error(
        "{0}. That replica may have changes that the others lack, so the backup is not restored \
         without it. Mend it, or leave it out of --backup"
    )]
    Unheard(Box<Error>),
    /// With what is wrong in each replica.
    #[error(
        "the backup is damaged: {}. No file has been changed. Put a sound copy in place, keep what \
         is sound with kvctl backup salvage, or start empty after kvctl backup set-aside",
        .0.join("; ")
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
            Self::Io { cause, .. } => cause.raw_os_error().unwrap_or(Errno::IO.raw_os_error()),
            Self::NoLog(_) => Errno::NOENT.raw_os_error(),
            Self::Hung(..) => Errno::TIMEDOUT.raw_os_error(),
            _ => Errno::IO.raw_os_error(),
        }
    }

    /// Whether it is about a disk or a server, and not about what a replica holds.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(self, Self::Io { .. } | Self::Hung(..) | Self::NoLog(_))
    }

    /// Whether somebody else has changed the replica's files.
    pub(crate) fn is_disturbance(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == crate::disk::disturbed().kind())
    }

    /// One like it, for when an error is both kept and returned.
    pub(crate) fn duplicate(&self) -> Self {
        match self {
            Self::Io { path, cause } => {
                let cause = match cause.raw_os_error() {
                    Some(code) => io::Error::from_raw_os_error(code),
                    None => io::Error::new(cause.kind(), cause.to_string()),
                };
                Self::Io { path: path.clone(), cause }
            }
            Self::InUse(path) => Self::InUse(path.clone()),
            Self::Foreign(path) => Self::Foreign(path.clone()),
            Self::Newer(path, version) => Self::Newer(path.clone(), *version),
            Self::OtherPool(path, pool) => Self::OtherPool(path.clone(), pool.clone()),
            Self::Conflict(conflict) => Self::Conflict(conflict.clone()),
            Self::NoLog(path) => Self::NoLog(path.clone()),
            Self::Hung(path, seconds) => Self::Hung(path.clone(), *seconds),
            Self::Unheard(cause) => Self::Unheard(cause.duplicate().into()),
            Self::Damaged(faults) => Self::Damaged(faults.clone()),
            Self::DoesNotFit(cause) => Self::DoesNotFit(*cause),
            Self::Store(cause) => Self::Store(*cause),
        }
    }
}

impl From<Conflict> for Error {
    fn from(conflict: Conflict) -> Self {
        Self::Conflict(conflict.into())
    }
}
