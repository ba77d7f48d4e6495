//! The cache operations, with memcached's meaning. Each is written once, here.

mod amend;
mod arithmetic;
mod chunks;
mod delete;
mod entry;
mod flush;
mod get;
mod keys;
mod leases;
mod put;
mod restore;
mod set;
mod shortcut;
mod steps;

pub use amend::Amendment;
pub use arithmetic::{Arithmetic, Counted, Direction};
pub(crate) use chunks::{ChunkName, Manifest};
pub use flush::FlushState;
pub(crate) use flush::Gone;
pub use get::{Hit, Observer, Reader};
pub use keys::KeyList;
pub use leases::Lease;
pub use restore::Restorer;
pub use set::{Mode, Write};
pub use shortcut::Shortcut;

use serde::{Deserialize, Serialize};

use crate::Error;

/// Why the item's state kept a call from changing it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Declined {
    NotFound,
    /// `add` found an item, or `replace`, `append` or `prepend` found none.
    NotStored,
    /// The item has another cas token.
    Changed,
    NotNumeric,
}

pub type Outcome<T> = Result<Result<T, Declined>, Error>;
