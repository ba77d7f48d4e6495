use std::fmt;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use kv_control::{AttachError, Folder, Refusal};
use kv_store::{FormatError, MAX_KEY_BYTES};

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. It had no effect, unless the variant says otherwise.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant and its fields")]
pub enum Error {
    #[error("a key must have 1 to {MAX_KEY_BYTES} bytes, and this one has {len}")]
    KeyLength { len: usize },
    /// A plain `set` has also removed the key's old value, as in memcached.
    #[error("the value has {len} bytes and the limit is {limit}; raise it with kv-bookkeeper -I")]
    ValueTooLarge { len: usize, limit: usize },
    #[error("the value has {needed} bytes, more than the buffer holds")]
    BufferTooSmall { needed: usize },
    #[error("the value is not a decimal number below 2^64")]
    NotNumeric,
    #[error(
        "the heap is full; delete items, or restart kv-bookkeeper with a larger -m or without -M"
    )]
    OutOfMemory,
    #[error("{0} holds a lock that this call needs and seems to be stopped; resume it or kill it")]
    LockTimeout(Holder),
    #[error("the item kept changing during the call; try again")]
    Contended,
    #[error(
        "no bookkeeper is running in {dir:?}; start kv-bookkeeper, or set KV_DIR to its folder, \
         or do without one by KV_CREATE=64m"
    )]
    NoBookkeeper { dir: PathBuf },
    #[error("the bookkeeper in {dir:?} does not answer; see whether it is stopped or overloaded")]
    Timeout { dir: PathBuf },
    #[error("no permission to use the cache in {dir:?}: {reason}")]
    PermissionDenied { dir: PathBuf, reason: String },
    #[error("cannot use the cache in {dir:?}: {reason}")]
    Unusable { dir: PathBuf, reason: String },
    #[error(
        "this client may only read; see kv-bookkeeper's --read-only-user and --read-only-group, or \
         with no bookkeeper the heap file's permissions"
    )]
    ReadOnly,
    /// The write took effect wholly or not at all, but there is no telling which.
    #[error(
        "the bookkeeper went away during a guarded write, which may or may not have taken effect"
    )]
    Interrupted,
    #[error("an argument points into libkv's own memory")]
    ProtectedPointer,
    #[error("this thread is already inside a call, which a signal handler must have interrupted")]
    Reentered,
    #[error("the heap is damaged; run kvctl check --repair")]
    Damaged,
    #[error("writes are refused because {reason}")]
    Backup { reason: String },
    /// The write has taken effect in memory.
    #[error("the write is not on disk because {reason}")]
    NotDurable { reason: String },
    #[error("there is no disk to sync to; start kv-bookkeeper with --backup")]
    NoBackup,
    #[error("a system call failed: {0}")]
    Io(#[from] io::Error),
    /// A write may have taken effect.
    #[error("libkv has a bug: a call panicked")]
    Internal,
}

/// The client that holds a lock.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holder {
    /// Its number in `kvctl clients`.
    pub client: u64,
    /// Its process id, as the bookkeeper sees it.
    pub pid: Option<u32>,
    /// Its program's name.
    pub name: String,
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "client {}", self.client)?;
        self.pid.map_or(Ok(()), |pid| write!(f, " ({}, pid {pid})", self.name))
    }
}

impl Error {
    pub(crate) fn unusable(folder: &Folder, reason: impl fmt::Display) -> Self {
        Self::Unusable { dir: folder.path().into(), reason: reason.to_string() }
    }

    pub(crate) fn unreadable(folder: &Folder, error: FormatError) -> Self {
        let remedy = match error {
            FormatError::Io(error) => return Self::Io(error),
            FormatError::Newer { .. } => "upgrade this program's libkv",
            FormatError::Foreign => "move it away, or choose another folder",
            _ => "run kvctl check --repair, or delete the file",
        };
        Self::unusable(folder, format!("its heap file is unreadable: {error}; {remedy}"))
    }

    pub(crate) fn attaching(folder: &Folder, error: AttachError) -> Self {
        let dir = folder.path().into();
        match error {
            AttachError::Io(error) => match error.kind() {
                ErrorKind::NotFound
                | ErrorKind::NotADirectory
                | ErrorKind::ConnectionRefused
                | ErrorKind::ConnectionReset
                | ErrorKind::BrokenPipe
                | ErrorKind::UnexpectedEof => Self::NoBookkeeper { dir },
                ErrorKind::TimedOut => Self::Timeout { dir },
                ErrorKind::PermissionDenied => {
                    let reason =
                        "this user cannot reach its socket; make the folder searchable".into();
                    Self::PermissionDenied { dir, reason }
                }
                _ => Self::unusable(folder, error),
            },
            AttachError::Refused(Refusal::ReadOnly) => Self::ReadOnly,
            AttachError::Refused(refusal) => {
                let reason = format!("the bookkeeper refused: {refusal}");
                match refusal {
                    Refusal::Stranger(_) => Self::PermissionDenied { dir, reason },
                    _ => Self::Unusable { dir, reason },
                }
            }
        }
    }

    pub(crate) fn holding(folder: &Folder, error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::OutOfMemory => Self::Io(error),
            _ => Self::unusable(
                folder,
                format!("{error}; move the folder to tmpfs, or attach guarded"),
            ),
        }
    }
}
