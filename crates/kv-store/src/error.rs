use kv_heap::Owner;

use serde::{Deserialize, Serialize};

use crate::MAX_KEY_BYTES;

/// Why a call had no effect. The one exception is noted at [`Error::ValueTooLarge`].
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
}

/// What was read may have been reused meanwhile: start again from the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Raced;

/// Every retry loop ends after this many attempts.
pub(crate) const MAX_ATTEMPTS: usize = 10_000;
