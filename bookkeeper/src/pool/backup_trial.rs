//! Finding out whether a backup could be opened, while a running bookkeeper may have it locked.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::Result;
use kv_backup::{Error, Folder, Log};
use kv_s3::{Access, ReadOnlyS3Folder, Timing};

use super::spec::PoolSpec;
use crate::dry_run::DryRun;
use crate::locked_folder;

/// Reads the digests, and changes nothing. `None` if the pool has no backup.
pub fn try_open_log(
    spec: &PoolSpec,
    may_be_locked: bool,
    dry_run: &mut DryRun,
) -> Result<Option<Log>> {
    let Some(backup) = &spec.backup else { return Ok(None) };
    let mut replicas: Vec<Box<dyn Folder>> = Vec::new();
    for path in &backup.folders {
        let failed = |cause| Error::Io { path: path.clone(), cause };
        dry_run.create_folder(path).map_err(failed)?;
        dry_run.create_file(&path.join("digest")).map_err(failed)?;
        if !may_be_locked && locked_folder::is_locked(path) {
            return Err(Error::InUse(path.clone()).into());
        }
        replicas.push(Box::new(ReadOnlyFolder(path.clone())));
    }
    for address in &backup.prefixes {
        let folder =
            ReadOnlyS3Folder::new(address, &Access::from_environment()?, Timing::default())?;
        // If the server does not answer, the log finds that too, and knows whether it matters.
        if !may_be_locked && folder.is_in_use().unwrap_or(false) {
            return Err(Error::InUse(address.to_path()).into());
        }
        replicas.push(Box::new(folder));
    }
    Ok(Some(Log::open_with(replicas, super::backup::rules(spec, backup))?))
}

struct ReadOnlyFolder(PathBuf);

fn read_only() -> io::Result<()> {
    Err(ErrorKind::ReadOnlyFilesystem.into())
}

impl Folder for ReadOnlyFolder {
    fn path(&self) -> &Path {
        &self.0
    }

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let mut files = Vec::new();
        if !self.0.try_exists()? {
            return Ok(files);
        }
        for entry in fs::read_dir(&self.0)? {
            let entry = entry?;
            match entry.metadata() {
                Ok(status) => {
                    files.push((entry.file_name().to_string_lossy().into(), status.len()))
                }
                // The running bookkeeper has just removed it.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(files)
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        fs::read(self.0.join(name))
    }

    fn write(&mut self, _: &str, _: u64, _: &[u8]) -> io::Result<()> {
        read_only()
    }

    fn resize(&mut self, _: &str, _: u64) -> io::Result<()> {
        read_only()
    }

    fn sync(&mut self, _: &str) -> io::Result<()> {
        read_only()
    }

    fn rename(&mut self, _: &str, _: &str) -> io::Result<()> {
        read_only()
    }

    fn remove(&mut self, _: &str) -> io::Result<()> {
        read_only()
    }

    fn sync_names(&mut self) -> io::Result<()> {
        read_only()
    }
}
