//! The log on disk, which mirrors one heap. `docs/formats.md` has its format.
//!
//! - For each key's hash, the last entry counts: an item, or a tombstone.
//! - The oldest segment is cleaned first, so a tombstone goes only after all that it hides.
//! - The digest lists the segments. It is replaced by a rename, after all that it lists is synced.
//! - A replica is written to only once it is known to hold an earlier state of this very history.

#![forbid(unsafe_code)]

mod allowance;
mod catch_up;
mod conflict;
mod copier;
mod digest;
mod disk;
mod entry;
mod error;
mod folder;
mod follower;
mod growth;
mod hash_table;
mod history;
mod location;
mod log;
mod monitor;
mod notes;
mod pairing;
mod replica;
mod restore;
mod rewrite;
mod rules;
mod scrub;
mod segment;
mod selection;
mod space;
mod survey;
pub mod tools;
mod victim;
mod worker;

pub use conflict::Conflict;
pub use disk::DiskFolder;
pub use error::Error;
pub use folder::Folder;
pub use follower::Follower;
pub use location::{is_s3_url, quoted};
pub use log::Log;
pub use monitor::{Monitor, ReplicaState, ReplicaStatus};
pub use notes::Notes;
pub use pairing::HeapSide;
pub use restore::{Progress, Restored};
pub use rules::Rules;
pub use space::Tuning;

pub const FORMAT_VERSION: u32 = 1;
