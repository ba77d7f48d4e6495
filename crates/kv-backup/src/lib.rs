//! The log on disk, which mirrors one heap. `docs/formats.md` has its format.
//!
//! - For each key's hash, the last entry counts: an item, or a tombstone.
//! - The oldest segment is cleaned first, so a tombstone goes only after all that it hides.
//! - The digest lists the segments. It is replaced by a rename, after all that it lists is synced.

#![forbid(unsafe_code)]

mod digest;
mod entry;
mod error;
mod folder;
mod follower;
mod growth;
#[expect(dead_code, reason = "nothing writes it yet")]
mod history;
mod log;
mod reading;
mod restore;
mod segment;
pub mod tools;

pub use error::Error;
pub use folder::{DiskFolder, Folder};
pub use follower::{Follower, Tuning};
pub use log::Log;
pub use restore::{Progress, Restored};

pub const FORMAT_VERSION: u32 = 1;
