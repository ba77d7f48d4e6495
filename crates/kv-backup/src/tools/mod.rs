//! What `kvctl backup` does. It needs no bookkeeper, and works on local folders only.

mod files;
mod heap_aside;
mod set_aside;
mod time;

use std::io;
use std::path::{Path, PathBuf};

pub use files::lock;
pub use heap_aside::{HeapAside, set_heap_aside};
pub(crate) use set_aside::set_aside;
pub use time::Utc;

/// Moves the log into a new subfolder, and returns that. It fails with `WouldBlock` while a
/// bookkeeper has the folder.
pub fn set_folder_aside(folder: &Path) -> io::Result<PathBuf> {
    let _lock = lock(folder)?;
    set_aside(folder)
}
