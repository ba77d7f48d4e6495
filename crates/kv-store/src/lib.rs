//! The cache itself: index, log, operations, cleaning and checking, over one mapped heap.
//!
//! The modules, from the top down. Each uses only those below it.
//!
//! | module | job |
//! |---|---|
//! | `admin` | what is done to a whole heap: check, repair, restore, shut down |
//! | `ops` | get, set, delete and the other operations |
//! | `clean` | making room: expiring, compacting and evicting |
//! | `commit` | the one way in which an entry changes, with the journal and write-backs |
//! | `lookup` | finding and copying items, with no lock |
//! | `index`, `log` | the slots, and the records that they refer to |
//! | `format` | where everything is in the file |
//!
//! `docs/design.md` says why a death at any step is safe. In short:
//!
//! - Every change commits with one aligned 8-byte store, after all that it refers to is complete.
//! - A [`Reader`] takes no lock. It copies, then confirms that the memory was not reused.
//! - A [`Writer`] locks the key's bucket and one lane. Any writer can clean.
//! - Nothing read from the heap is trusted to be in bounds.
//! - No cache operation allocates memory, so none calls into the host program.

#![forbid(unsafe_code)]

mod admin;
mod clean;
mod clients;
mod clock;
mod commit;
mod counters;
pub mod crash;
mod error;
mod flush;
mod format;
mod hash;
mod index;
mod item;
mod log;
mod lookup;
mod ops;
mod settings;
mod state;
mod store;
#[cfg(feature = "testing")]
pub mod testing;
mod uploads;
mod writer;

pub use admin::{Origin, Problem, ReadCount, Report, Restorer, SegmentUse, Stats, Watch};
pub use clean::{Backlog, CleanOutcome};
pub use clients::{ClientInfo, Holding, JoinError, Protection};
pub use clock::Clock;
pub use commit::{BackupFigures, Caller, Journal, LogMark, Round, SyncTicket};
pub use counters::{BlockId, Counter, CounterBlock, OwnCounters, ThreadCounters};
pub use error::{DiskTrouble, Error};
pub use flush::FlushState;
pub use format::{FORMAT_VERSION, FormatError, Geometry, Shape, SlowLabel, Superblock};
pub use hash::Hasher;
pub use index::BucketId;
pub use item::{Expiry, Item, MAX_KEY_BYTES, Marks};
pub use log::{Placement, SegmentId, Tier};
pub use ops::{
    Amendment, Arithmetic, BatchProgress, Counted, Declined, Direction, Got, Hit, KeyBatch,
    KeyCursor, KeyList, Lease, Listed, Located, Mode, Observer, Outcome, PlaceholderId, Reader,
    Write,
};
pub use settings::Settings;
pub use store::Store;
pub use writer::{Once, Retries, Retrying, SCRATCH_BYTES, Writer};
