//! All access to the disk, so that a test can cut its power.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::Error;

/// Outlasts a predecessor that is still being torn down.
const LOCK_PATIENCE: Duration = Duration::from_millis(500);

/// One replica. Nothing is durable before it is synced, and that goes for names too.
pub trait Folder: Send {
    fn path(&self) -> &Path;
    /// Each file's name and length.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;
    fn read(&self, name: &str) -> io::Result<Vec<u8>>;
    /// Creates the file if need be, as `resize` does.
    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn resize(&mut self, name: &str, len: u64) -> io::Result<()>;
    fn sync(&mut self, name: &str) -> io::Result<()>;
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&mut self, name: &str) -> io::Result<()>;
    fn sync_names(&mut self) -> io::Result<()>;
}

/// A real folder, locked for as long as this lives.
pub struct DiskFolder {
    path: PathBuf,
    folder: File,
    /// Kept open, since only a descriptor that saw the writes is sure to hear of their failure.
    current: Option<(String, File)>,
}

impl DiskFolder {
    /// Creates it if need be.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let failed = |cause| Error::Io { path: path.into(), cause };
        let path = std::path::absolute(path).map_err(failed)?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        DirBuilder::new().recursive(true).mode(0o700).create(&path).map_err(failed)?;
        for parent in path.ancestors().skip(1).take(missing) {
            File::open(parent).and_then(|parent| parent.sync_all()).map_err(failed)?;
        }
        let (folder, began) = (File::open(&path).map_err(failed)?, Instant::now());
        loop {
            match folder.try_lock() {
                Ok(()) => return Ok(Self { path, folder, current: None }),
                Err(TryLockError::Error(cause)) => return Err(failed(cause)),
                Err(_) if began.elapsed() > LOCK_PATIENCE => return Err(Error::InUse(path)),
                Err(_) => std::thread::sleep(Duration::from_millis(1)),
            }
        }
    }

    fn file(&mut self, name: &str) -> io::Result<&File> {
        let current = match self.current.take().filter(|(open, _)| open == name) {
            Some(current) => current,
            None => {
                let mut options = File::options();
                (
                    name.into(),
                    options.write(true).create(true).mode(0o600).open(self.path.join(name))?,
                )
            }
        };
        Ok(&self.current.insert(current).1)
    }
}

impl Folder for DiskFolder {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let describe = |entry: fs::DirEntry| {
            Ok((entry.file_name().to_string_lossy().into(), entry.metadata()?.len()))
        };
        fs::read_dir(&self.path)?.map(|entry| describe(entry?)).collect()
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        fs::read(self.path.join(name))
    }

    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file(name)?.write_all_at(bytes, offset)
    }

    fn resize(&mut self, name: &str, len: u64) -> io::Result<()> {
        self.file(name)?.set_len(len)
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.file(name)?.sync_data()?;
        // What is written to a deleted file is on no disk.
        self.path.join(name).metadata().map(drop)
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.current = None;
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.current = None;
        fs::remove_file(self.path.join(name))
    }

    fn sync_names(&mut self) -> io::Result<()> {
        self.folder.sync_all()
    }
}
