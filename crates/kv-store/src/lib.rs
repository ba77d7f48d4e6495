//! The cache itself: index, log, operations, cleaning and checking, over one mapped heap.
//!
//! `docs/design.md` has the layouts and the argument for each crash window. In short:
//!
//! - Every change commits with one aligned 8-byte store, after all that it refers to is complete.
//! - A [`Reader`] takes no lock. It copies, then confirms that the memory was not reused.
//! - A [`Writer`] locks the key's bucket and one lane. Any writer can clean.
//! - Nothing read from the heap is trusted to be in bounds.
//! - No cache operation allocates memory, so none calls into the host program.

#![forbid(unsafe_code)]

mod check;
mod clean;
mod clients;
mod clock;
mod commit;
mod counters;
pub mod crash;
mod error;
mod format;
mod index;
mod item;
mod journal;
mod lifecycle;
mod log;
mod lookup;
mod ops;
mod overview;
mod persist;
mod space;
mod stats;
mod store;
#[cfg(feature = "testing")]
pub mod testing;
mod tier;
mod writer;

pub use check::{Problem, Report};
pub use clean::CleanOutcome;
pub use clients::{ClientInfo, Holding, JoinError, Protection};
pub use clock::Clock;
pub use counters::{BlockId, Counter, CounterBlock, ThreadCounters};
pub use error::{DiskTrouble, Error};
pub use format::{FORMAT_VERSION, FormatError, Geometry, Shape, SlowLabel, Superblock};
pub use index::BucketId;
pub use item::{Expiry, Item, MAX_KEY_BYTES, Marks};
pub use journal::{BackupFigures, Journal, Round, SyncTicket};
pub use lifecycle::{Origin, Settings};
pub use log::SegmentId;
pub use ops::{
    Amendment, Arithmetic, Counted, Declined, Direction, FlushState, Hit, KeyList, Lease, Mode,
    Observer, Outcome, Reader, Restorer, Shortcut, Write,
};
pub use overview::SegmentUse;
pub use stats::Stats;
pub use store::Store;
pub use tier::{Placement, Tier};
pub use writer::{Caller, SCRATCH_BYTES, Writer};
