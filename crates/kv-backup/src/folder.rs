//! All access to the disk, so that a test can cut its power.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use kv_heap::FileId;

use crate::Error;

const ENOENT: i32 = 2;
/// Outlasts a predecessor that is still being torn down.
const LOCK_TIMEOUT: Duration = Duration::from_millis(500);

/// One replica. Nothing is durable before it is synced, and that goes for names too.
pub trait Folder: Send {
    fn path(&self) -> &Path;
    /// Each file's name and length.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;
    fn read(&self, name: &str) -> io::Result<Vec<u8>>;
    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Creates the file if need be.
    fn resize(&mut self, name: &str, len: u64) -> io::Result<()>;
    fn sync(&mut self, name: &str) -> io::Result<()>;
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&mut self, name: &str) -> io::Result<()>;
    fn sync_names(&mut self) -> io::Result<()>;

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

    /// Whether it is on another host, so that no write may wait for it.
    fn is_remote(&self) -> bool {
        false
    }

    /// Lets go of what has been deleted or replaced since it was opened. Returns whether any had.
    fn follow_names(&mut self) -> Result<bool, Error> {
        Ok(false)
    }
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
        Ok(Self { folder: lock(&path)?, path, current: None })
    }

    fn file(&mut self, name: &str, creates: bool) -> io::Result<&File> {
        let current = match self.current.take().filter(|(open, _)| open == name) {
            Some(current) => current,
            None => {
                let mut options = File::options();
                options.write(true).create(creates).mode(0o600);
                (name.into(), options.open(self.path.join(name))?)
            }
        };
        Ok(&self.current.insert(current).1)
    }
}

fn lock(path: &Path) -> Result<File, Error> {
    let failed = |cause| Error::Io { path: path.into(), cause };
    let (folder, began) = (File::open(path).map_err(failed)?, Instant::now());
    loop {
        match folder.try_lock() {
            Ok(()) => return Ok(folder),
            Err(TryLockError::Error(cause)) => return Err(failed(cause)),
            Err(_) if began.elapsed() > LOCK_TIMEOUT => return Err(Error::InUse(path.into())),
            Err(_) => std::thread::sleep(Duration::from_millis(1)),
        }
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
        self.file(name, false)?.write_all_at(bytes, offset)
    }

    fn resize(&mut self, name: &str, len: u64) -> io::Result<()> {
        self.file(name, true)?.set_len(len)
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        let path = self.path.join(name);
        let file = self.file(name, false)?;
        file.sync_data()?;
        // What is written to a deleted file is on no disk.
        if FileId::is_named(file, &path) {
            Ok(())
        } else {
            Err(io::Error::from_raw_os_error(ENOENT))
        }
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

    fn follow_names(&mut self) -> Result<bool, Error> {
        let is_replaced = !FileId::is_named(&self.folder, &self.path);
        if is_replaced {
            self.folder = lock(&self.path)?;
        }
        let dropped =
            self.current.take_if(|(name, file)| !FileId::is_named(file, &self.path.join(name)));
        Ok(is_replaced || dropped.is_some())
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
