//! Reading a prefix that a running bookkeeper may hold.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use kv_backup::Folder;

use crate::client::Client;
use crate::files::{Files, check_unused, download, no_such_file};
use crate::{Access, AccessError, Address, Timing, index, lease};

/// How often a read starts again because the holder has replaced a part meanwhile.
const MAX_RESTARTS: usize = 8;

/// Sends nothing but GET requests. Each call sees the prefix as it is by then.
pub struct ReadOnlyS3Folder {
    url: PathBuf,
    client: Client,
}

impl ReadOnlyS3Folder {
    pub fn new(address: &Address, access: &Access, timing: Timing) -> Result<Self, AccessError> {
        Ok(Self { url: address.to_path(), client: Client::new(address, access, timing)? })
    }

    /// Whether a living bookkeeper holds the prefix. It takes as long as a takeover to find out
    /// that a holder is dead.
    pub fn is_in_use(&self) -> io::Result<bool> {
        let Some(stored) = lease::fetch(&self.client)? else { return Ok(false) };
        Ok(lease::await_vacancy(&self.client, stored)?.is_none())
    }

    fn with_files<T>(&self, read: impl Fn(&Files) -> io::Result<T>) -> io::Result<T> {
        let mut restarts = 0;
        loop {
            let Some(stored) = lease::fetch(&self.client)? else {
                return check_unused(&self.client).and_then(|()| read(&Files::default()));
            };
            match Files::load(&self.client, stored.index.contents).and_then(|files| read(&files)) {
                Err(error) if error.kind() == ErrorKind::InvalidData && restarts < MAX_RESTARTS => {
                    restarts += 1;
                }
                result => return result,
            }
        }
    }
}

fn read_only() -> io::Result<()> {
    Err(ErrorKind::ReadOnlyFilesystem.into())
}

impl Folder for ReadOnlyS3Folder {
    fn path(&self) -> &Path {
        &self.url
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        self.with_files(|files| {
            Ok(files.iter().map(|(name, parts)| (name.into(), index::length(parts))).collect())
        })
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        self.with_files(|files| {
            download(&self.client, name, files.parts(name).ok_or_else(no_such_file)?)
        })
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
