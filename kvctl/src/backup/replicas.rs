//! Finding the local folders in which a running bookkeeper keeps a pool's backup.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use kv_control::ConfigRequest;
use kv_store::{Protection, Store};

use crate::config;
use crate::heap::Target;

pub fn local_replicas(target: &Target) -> Result<Vec<PathBuf>> {
    let (request, mut reply) = (ConfigRequest::Get(Some("backup".into())), Vec::new());
    config::ask(&target.folder, target.pool.clone(), request, &mut reply)?;
    let list: toml::Value = String::from_utf8_lossy(&reply).trim().parse()?;
    let list = list.as_array().context("the bookkeeper's reply makes no sense")?;
    // A name that is all digits comes as a number.
    let paths = list.iter().map(|it| PathBuf::from(it.as_str().map_or(it.to_string(), Into::into)));
    let mut replicas = Vec::new();
    for path in paths.filter(|path| !kv_backup::is_s3_url(path)) {
        let found = if path.is_absolute() { vec![path] } else { resolve(&path, &target.read()?) };
        for folder in found {
            if !replicas.contains(&folder) {
                replicas.push(folder);
            }
        }
    }
    Ok(replicas)
}

/// The path is relative to where the bookkeeper started, which it may have left. But it keeps each
/// replica open. A wrong guess does no harm, since a replica's digest must name the heap.
fn resolve(relative: &Path, store: &Store) -> Vec<PathBuf> {
    let keeper = store.clients().find(|(_, client)| client.protection == Protection::Keeper);
    let Some((_, keeper)) = keeper else { return vec![relative.into()] };
    let process = PathBuf::from(format!("/proc/{}", keeper.pid));
    let from_its_folder = process.join("cwd").join(relative).canonicalize();
    if let Some(folder) = from_its_folder.ok().filter(|it| it.join("digest").exists()) {
        return vec![folder];
    }
    let descriptors = fs::read_dir(process.join("fd")).into_iter().flatten();
    let open = descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    let found: Vec<_> =
        open.filter(|it| it.file_name() == relative.file_name() && it.is_dir()).collect();
    if found.is_empty() { vec![relative.into()] } else { found }
}
