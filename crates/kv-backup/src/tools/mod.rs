//! What `kvctl backup` does. It needs no bookkeeper, and works on local folders only.

mod draft;
mod faults;
mod files;
mod heap_aside;
mod heap_snapshot;
mod items;
mod salvage;
mod scan;
mod set_aside;
mod snapshot;
mod source;
mod time;
mod verify;
mod writer;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};

pub use draft::Draft;
pub use faults::{Fault, Loss};
pub use files::lock;
pub use heap_aside::{HeapAside, set_heap_aside};
pub use heap_snapshot::{CurrentStore, snapshot_heap};
pub use salvage::{Salvaged, salvage};
pub(crate) use set_aside::set_aside;
pub use snapshot::{Attempt, Wanted, snapshot};
pub use time::Utc;
pub use verify::{Verified, verify};

/// Is told how much is done, and how much there is in all.
type Progress<'a> = &'a mut dyn FnMut(u64, u64);

/// Moves the log into a new subfolder, and returns that. It fails with `WouldBlock` while a
/// bookkeeper has the folder.
pub fn set_folder_aside(folder: &Path) -> io::Result<PathBuf> {
    let _lock = lock(folder)?;
    set_aside(folder)
}

fn random() -> u64 {
    RandomState::new().hash_one(())
}
