//! Finding the users of `-S` where memcached finds them.

use std::env;
use std::ffi::OsStr;
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::file;

const USUAL_FOLDERS: &str = "/etc/sasl:/etc/sasl2:/usr/lib/sasl2";
const USUAL_DATABASE: &str = "/etc/sasldb2";

/// `MEMCACHED_SASL_PWDB`, or else the database that Cyrus SASL's `memcached.conf` names.
/// Relative paths begin at `start`.
pub fn find_sasl_database(start: &Path) -> Result<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    match variable("MEMCACHED_SASL_PWDB") {
        Some(path) => Ok(start.join(path)),
        None => search(&variable("SASL_CONF_PATH").unwrap_or(USUAL_FOLDERS.into()), start),
    }
}

/// A place that cannot be examined is an error, since the next one may have other users.
fn search(places: &OsStr, start: &Path) -> Result<PathBuf> {
    let candidates = env::split_paths(places).flat_map(|place| {
        let place = start.join(place);
        let inside = place.join("memcached.conf");
        [inside.join("memcached.conf"), inside, place]
    });
    for path in candidates {
        let database = match path.metadata() {
            Ok(status) if status.is_dir() => continue,
            Ok(_) => database_in(&path),
            Err(error) if matches!(error.kind(), NotFound | NotADirectory) => continue,
            Err(error) => Err(error.into()),
        };
        return Ok(start.join(database.with_context(|| format!("cannot use {path:?} for SASL"))?));
    }
    Ok(USUAL_DATABASE.into())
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

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_place_is_skipped_only_if_it_is_not_there() {
        let folder = tempfile::tempdir().unwrap();
        let start = folder.path();
        fs::create_dir(start.join("sasl")).unwrap();
        fs::write(start.join("sasl/memcached.conf"), "sasldb_path: users").unwrap();
        // Not even root can look into this one.
        symlink("loop", start.join("loop")).unwrap();
        let find = |places: &str| search(places.as_ref(), start);
        for places in ["sasl", "absent:sasl", "sasl/memcached.conf", "sasl:loop"] {
            assert_eq!(find(places).unwrap(), start.join("users"), "{places}");
        }
        assert_eq!(find("absent").unwrap(), Path::new(USUAL_DATABASE));
        assert!(find("loop:sasl").unwrap_err().to_string().contains("/loop/"));
    }
}
