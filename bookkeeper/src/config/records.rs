//! The settings of the pools that `kvctl` has created.
//!
//! Each has them in `NAME.pool`, beside its heap, so that it outlasts a restart. A section of the
//! config file wins over that.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use anyhow::{Context, Result};
use kv_control::{DEFAULT_POOL, Folder};
use tracing::warn;

use super::configuration::{Configuration, record_of};
use super::file;
use super::setting::{name_of, settings};
use crate::user_namespace::is_own_file;

/// Adds the folder's created pools to the configuration.
pub fn read_all(folder: &Folder, configuration: &mut Configuration) -> Result<()> {
    for name in folder.pools_with("pool") {
        let path = record_of(folder, &name);
        let is_private = path.symlink_metadata().is_ok_and(|status| {
            status.is_file() && is_own_file(&path, &status) && status.mode() & 0o077 == 0
        });
        if !is_private {
            warn!("{path:?} is not this user's private file, and is ignored");
        } else if name != DEFAULT_POOL && !configuration.has_named_pool(&name) {
            configuration.pools.insert(name, file::read(&path)?.top);
        }
    }
    Ok(())
}

pub fn exists(folder: &Folder, name: &str) -> bool {
    record_of(folder, name).exists()
}

pub fn remove(folder: &Folder, name: &str) {
    let _ = fs::remove_file(record_of(folder, name));
}

pub fn write(folder: &Folder, name: &str, configuration: &Configuration) -> Result<()> {
    let values = configuration.values(name)?;
    let mut text = String::new();
    for setting in settings().filter(|setting| values.0.contains_key(name_of(setting))) {
        if let Some(value) = values.in_toml(&setting) {
            text += &format!("{} = {value}\n", name_of(&setting));
        }
    }
    let (path, unfinished) =
        (record_of(folder, name), folder.heap(name).with_extension("pool-new"));
    let write = || {
        let mut file = File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .custom_flags(libc::O_NOFOLLOW)
            .open(&unfinished)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&unfinished, &path)?;
        File::open(folder.path())?.sync_all()
    };
    write().with_context(|| format!("cannot write {path:?}"))
}
