//! Finding the users of `-S` where memcached finds them.

use std::env;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::file;

const USUAL_FOLDERS: &str = "/etc/sasl:/etc/sasl2:/usr/lib/sasl2";
const USUAL_DATABASE: &str = "/etc/sasldb2";

/// `MEMCACHED_SASL_PWDB`, or else the database that Cyrus SASL's `memcached.conf` names.
pub fn find_sasl_database() -> Result<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    if let Some(path) = variable("MEMCACHED_SASL_PWDB") {
        return Ok(path.into());
    }
    let places = variable("SASL_CONF_PATH").unwrap_or(USUAL_FOLDERS.into());
    let mut candidates = env::split_paths(&places).flat_map(|place| {
        let inside = place.join("memcached.conf");
        [inside.join("memcached.conf"), inside, place]
    });
    match candidates.find(|path| path.is_file()) {
        Some(path) => database_in(&path).with_context(|| format!("cannot use {path:?} for SASL")),
        None => Ok(USUAL_DATABASE.into()),
    }
}

fn database_in(config: &Path) -> Result<PathBuf> {
    let mut database = PathBuf::from(USUAL_DATABASE);
    for line in file::plain_text(&file::read(config)?).split(|&byte| byte == b'\n') {
        let Some(colon) = line.iter().position(|&byte| byte == b':') else { continue };
        let value = line[colon + 1..].trim_ascii();
        match (&line[..colon].trim_ascii().to_ascii_lowercase()[..], value) {
            (b"sasldb_path", _) => database = OsStr::from_bytes(value).into(),
            (b"pwcheck_method" | b"auxprop_plugin", _) => ensure!(
                matches!(value, b"auxprop" | b"sasldb"),
                "it leaves passwords to another service, which libkv cannot ask; give a file of \
                 users with -Y"
            ),
            _ => {}
        }
    }
    Ok(database)
}
