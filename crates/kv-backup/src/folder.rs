//! All access to a replica's files, so that it can be a folder, a bucket or a simulated disk.

use std::io;
use std::path::{Path, PathBuf};

use crate::Error;

/// One replica. Nothing is durable before it is synced, and that goes for names too.
pub trait Folder: Send {
    fn path(&self) -> &Path;
    /// Each file's name and length.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;
    /// Fails with `InvalidData` if part of the file is known to be lost.
    fn read(&self, name: &str) -> io::Result<Vec<u8>>;
    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Creates the file if need be.
    fn resize(&mut self, name: &str, len: u64) -> io::Result<()>;
    fn sync(&mut self, name: &str) -> io::Result<()>;
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&mut self, name: &str) -> io::Result<()>;
    fn sync_names(&mut self) -> io::Result<()>;

    /// The file from `offset` on.
    fn read_from(&self, name: &str, offset: u64) -> io::Result<Vec<u8>> {
        self.read(name).map(|mut file| file.split_off(file.len().min(offset as usize)))
    }

    /// Replaces a small file at once, and durably.
    fn replace(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let new = format!("{name}.new");
        self.resize(&new, bytes.len() as u64)?;
        self.write(&new, 0, bytes)?;
        self.sync(&new)?;
        self.rename(&new, name)?;
        self.sync_names()
    }

    /// Becomes the only writer, and forgets what it knew of the files. It is called before the first
    /// use, and again after any failure.
    fn open(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Lets others have it, until it is opened again.
    fn close(&mut self) {}

    /// Whether it is on another host, so that no write may wait for it.
    fn is_remote(&self) -> bool {
        false
    }

    /// Fails if somebody else has changed the files since it was opened.
    fn ensure_undisturbed(&self) -> io::Result<()> {
        Ok(())
    }

    /// Sets so many bytes aside for when the disk is full, if they can be spared.
    fn keep_reserve(&mut self, _bytes: u64) {}

    /// How many more bytes it takes, its reserve included. `None` if there is no telling.
    fn free_bytes(&self) -> Option<u64> {
        None
    }

    /// Moves the log that it holds out of the way, and says where to.
    fn set_aside(&mut self) -> io::Result<PathBuf> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// Names the file in the error.
pub(crate) fn in_replica<T>(
    replica: &dyn Folder,
    name: &str,
    result: io::Result<T>,
) -> Result<T, Error> {
    result.map_err(|cause| Error::Io { path: replica.path().join(name), cause })
}

/// Every byte is written, since after a failed sync a file can read right and yet not be on disk.
pub(crate) fn overwrite(replica: &mut dyn Folder, name: &str, bytes: &[u8]) -> Result<(), Error> {
    let result = (|| {
        replica.resize(name, bytes.len() as u64)?;
        replica.write(name, 0, bytes)?;
        replica.sync(name)?;
        replica.sync_names()
    })();
    in_replica(replica, name, result)
}

pub(crate) fn replace(replica: &mut dyn Folder, name: &str, bytes: &[u8]) -> Result<(), Error> {
    let result = replica.replace(name, bytes);
    in_replica(replica, name, result)
}

/// A file that is missing already is no error.
pub(crate) fn remove(replica: &mut dyn Folder, name: &str) -> Result<(), Error> {
    match replica.remove(name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => in_replica(replica, name, result),
    }
}
