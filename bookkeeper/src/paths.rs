//! Working out where a path leads, even if it does not exist yet.

use std::path::{Component, Path, PathBuf};
use std::sync::OnceLock;

static WORKING_DIRECTORY: OnceLock<PathBuf> = OnceLock::new();

/// Flags are parsed again at each change of the settings, when -d may have left this directory.
pub fn note_working_directory() {
    WORKING_DIRECTORY.get_or_init(|| std::env::current_dir().unwrap_or_default());
}

/// It is not expanded, since with -u or sudo there are two homes that it could mean.
pub fn ensure_no_tilde(path: &Path) -> anyhow::Result<()> {
    anyhow::ensure!(
        !path.as_os_str().as_encoded_bytes().starts_with(b"~"),
        "{path:?} starts with ~, which only a shell expands; write the full path"
    );
    Ok(())
}

pub fn absolute(path: &Path) -> PathBuf {
    WORKING_DIRECTORY.get().map_or(path.into(), |start| start.join(path))
}

/// The absolute path without links and dots, so that two names for one place compare equal.
pub fn resolve(path: &Path) -> PathBuf {
    let mut resolved = PathBuf::new();
    for component in absolute(path).components() {
        if component == Component::ParentDir {
            resolved.pop();
            continue;
        }
        resolved.push(component);
        if let Ok(real) = resolved.canonicalize() {
            resolved = real;
        }
    }
    resolved
}
