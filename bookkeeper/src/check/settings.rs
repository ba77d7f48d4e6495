//! The checks that need no trial of an address or a file.

use anyhow::Result;
use kv_control::Folder;

use super::clashes::ensure_no_clashes;
use super::process::ensure_limits_allow;
use crate::config::Configuration;

/// `present_bytes` is the size of the default pool's heap, if that is known.
pub fn settings(
    configuration: &Configuration,
    folder: &Folder,
    present_bytes: Option<usize>,
) -> Result<()> {
    configuration.check_sizes(folder, present_bytes)?;
    ensure_no_clashes(configuration, folder)?;
    ensure_limits_allow(&configuration.pool_configs(folder, present_bytes)?)
}
