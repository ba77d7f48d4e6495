//! The cache operations, with memcached's meaning. Each is written once, here.

mod alias;
mod amend;
mod arithmetic;
mod change;
mod delete;
mod delete_batch;
mod flush;
mod get;
mod keys;
mod large;
mod leases;
mod lookahead;
mod miss_timer;
mod placeholder;
mod retry;
mod set;
mod splice;

pub use amend::Amendment;
pub use arithmetic::{Arithmetic, Counted, Direction};
pub use delete_batch::{BatchProgress, KeyBatch};
pub use get::{Got, Hit, Located, Observer, Reader};
pub use keys::{KeyCursor, KeyList, Listed};
pub use leases::Lease;
pub use placeholder::PlaceholderId;
pub(crate) use retry::{Abort, Manner};
pub use set::{Mode, Write};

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
