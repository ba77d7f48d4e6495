//! A replica of the backup under a prefix of an S3 bucket. `docs/s3.md` has the layout.
//!
//! - A file is a row of parts. A part is an object that never changes, and whose name is used once.
//! - One object, the index, says which parts make up each file, and who holds the prefix. Every
//!   change takes effect by a conditional write of the index, after its parts have been uploaded.
//! - A part is deleted only once an index without it has been written. No later index can name it.
//!
//! So a writer that has lost the prefix can only leave or delete parts that nothing refers to.
//! Clocks decide when a prefix is taken over, and play no part in making that safe.

#![forbid(unsafe_code)]

mod access;
mod address;
mod client;
mod draft;
mod failure;
mod files;
mod folder;
mod index;
mod lease;
mod read_only;

use std::time::Duration;

pub use access::{Access, AccessError};
pub use address::{Address, AddressError};
pub use folder::S3Folder;
pub use read_only::ReadOnlyS3Folder;

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// How long a request may make no progress.
    pub stall: Duration,
    /// The longest pause before the first retry. It doubles with each further one.
    pub backoff: Duration,
    /// How often an idle holder rewrites the index.
    pub renewal: Duration,
    /// How long the index must stay unchanged before its holder counts as gone.
    pub takeover: Duration,
    /// How long a listing of the objects is relied on. Listings are slow, and are charged for.
    pub listing: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            stall: Duration::from_secs(10),
            backoff: Duration::from_millis(100),
            renewal: Duration::from_secs(2),
            takeover: Duration::from_secs(7),
            listing: Duration::from_secs(30),
        }
    }
}
