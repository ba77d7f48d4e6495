//! The pools that the bookkeeper cannot serve yet, because of their backups.

use std::collections::BTreeMap;
use std::time::Duration;

use kv_control::Folder;

/// A bookkeeper answers this at once, unless it is stopped.
const TIMEOUT: Duration = Duration::from_secs(2);

pub const REMEDY: &str = "put that right, or wait for the restore; the pool is tried again by \
                          itself, and at once by kvctl config reload";

/// Each with the cause, whose later lines are indented by this much.
pub fn causes(folder: &Folder, indent: usize) -> BTreeMap<String, String> {
    let mut causes = kv_control::down_pools(folder, TIMEOUT).unwrap_or_default();
    for cause in causes.values_mut() {
        *cause = cause.trim_end().replace('\n', &format!("\n{:indent$}", ""));
    }
    causes
}
