use kv_heap::Owner;

use serde::{Deserialize, Serialize};

use crate::MAX_KEY_BYTES;

/// Why a call had no effect. The exceptions are [`Error::ValueTooLarge`] and [`Error::NotDurable`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    #[error("a key must have 1 to {MAX_KEY_BYTES} bytes, and this one has {0}")]
    KeyLength(usize),
    /// A plain `set` also removes the key's old value, as memcached does.
    #[error("the value has {len} bytes, and the limit is {limit}")]
    ValueTooLarge { len: usize, limit: usize },
    #[error("the heap is full")]
    OutOfMemory,
    #[error("client {0} holds a lock that this call needs")]
    LockTimeout(Owner),
    #[error("cannot tell whether client {0}, which holds a lock, is alive")]
    Unverifiable(Owner),
    #[error("the item kept changing during the call")]
    Contended,
    #[error("the heap is damaged")]
    Damaged,
    #[error("this heap has been replaced")]
    Retired,
    #[error("cannot write the heap's header to its device")]
    Unsynced,
    #[error("writes are refused because {0}")]
    Backup(DiskTrouble),
    /// The writes stand in memory.
    #[error("the write is not on disk because {0}")]
    NotDurable(DiskTrouble),
    #[error("the backup is catching up")]
    BackupBusy,
    #[error("there is no backup")]
    NoBackup,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum DiskTrouble {
    #[error("the backup has fallen behind: its disk is too slow, or the bookkeeper is not running")]
    Lag,
    #[error("the backup cannot be written: {}", std::io::Error::from_raw_os_error(*.0))]
    Os(i32),
}

/// What was read may have been reused meanwhile: start again from the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Raced;

/// Every retry loop ends after this many attempts.
pub(crate) const MAX_ATTEMPTS: usize = 10_000;

impl DiskTrouble {
    /// Whether this `errno` says that a disk or a quota has no room left.
    pub fn means_full(code: i32) -> bool {
        let kind = std::io::Error::from_raw_os_error(code).kind();
        matches!(kind, std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded)
    }
}
