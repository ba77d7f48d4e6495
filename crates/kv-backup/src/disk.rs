//! A replica in a real folder.
//!
//! Files are reached through the folder's descriptor, so a disk that is mounted over it is never
//! touched by mistake. Before each change it makes sure that the folder, the digest and the file in
//! hand are still as it left them.

use std::fs::{self, DirBuilder, File, Metadata, TryLockError};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use kv_heap::FileId;
use kv_store::DiskTrouble;
use rustix::fs::{self as raw, Advice, AtFlags, Dir, FallocateFlags, Mode, OFlags};
use rustix::io::Errno;

use crate::{Error, Folder, digest};

const RESERVE: &str = "reserve";
/// Outlasts a predecessor that is still being torn down.
const LOCK_TIMEOUT: Duration = Duration::from_millis(500);

/// It is locked while it is open.
pub struct DiskFolder {
    path: PathBuf,
    creates: bool,
    folder: Option<File>,
    digest_stamp: Option<Stamp>,
    /// Kept open, since only a descriptor that saw the writes is sure to hear of their failure.
    current: Option<OpenFile>,
}

struct OpenFile {
    name: String,
    file: File,
    len: u64,
}

#[derive(PartialEq, Eq)]
struct Stamp {
    inode: u64,
    len: u64,
    modified: (i64, i64),
}

impl DiskFolder {
    /// Touches nothing yet. `creates` says whether opening makes a folder that is missing.
    pub fn new(path: &Path, creates: bool) -> Self {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
        Self { path, creates, folder: None, digest_stamp: None, current: None }
    }

    /// Creates it if need be, and locks it.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let mut this = Self::new(path, true);
        Folder::open(&mut this).map(|()| this)
    }

    fn folder(&self) -> io::Result<&File> {
        self.folder.as_ref().ok_or_else(disturbed)
    }

    fn open_file(&self, name: &str, flags: OFlags) -> io::Result<File> {
        let mode = Mode::RUSR | Mode::WUSR;
        Ok(raw::openat(self.folder()?, name, flags | OFlags::CLOEXEC, mode)?.into())
    }

    fn status(&self, name: &str) -> io::Result<Metadata> {
        self.open_file(name, OFlags::PATH)?.metadata()
    }

    fn stamp_digest(&self) -> Option<Stamp> {
        let status = self.status(digest::NAME).ok()?;
        let modified = (status.mtime(), status.mtime_nsec());
        Some(Stamp { inode: status.ino(), len: status.len(), modified })
    }

    /// Does `step` to a file. If the disk is full, it is done again in the room of the reserve.
    fn change(
        &mut self,
        name: &str,
        flags: OFlags,
        step: impl Fn(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        self.ensure_undisturbed()?;
        let attempt = |this: &mut Self| {
            let file = match this.current.take().filter(|current| current.name == name) {
                Some(current) => current.file,
                None => this.open_file(name, flags | OFlags::WRONLY)?,
            };
            let (result, len) = (step(&file), file.metadata()?.len());
            this.current = Some(OpenFile { name: name.into(), file, len });
            result
        };
        attempt(self).or_else(|error| self.spend_reserve(error).and_then(|()| attempt(self)))
    }

    fn spend_reserve(&self, error: io::Error) -> io::Result<()> {
        let is_full = error.raw_os_error().is_some_and(DiskTrouble::means_full);
        if is_full && raw::unlinkat(self.folder()?, RESERVE, AtFlags::empty()).is_ok() {
            return Ok(());
        }
        Err(error)
    }

    fn reserve_bytes(&self) -> u64 {
        self.status(RESERVE).map_or(0, |status| status.len().max(status.blocks() * 512))
    }

    fn create(&self) -> io::Result<()> {
        let missing = self.path.ancestors().take_while(|folder| !folder.exists()).count();
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        let mut parents = self.path.ancestors().skip(1).take(missing);
        parents.try_for_each(|parent| File::open(parent)?.sync_all())
    }

    fn lock(&self) -> Result<File, Error> {
        let failed = |cause| Error::Io { path: self.path.clone(), cause };
        if self.creates {
            self.create().map_err(failed)?;
        } else if fs::exists(&self.path).is_ok_and(|exists| !exists) {
            return Err(Error::NoLog(self.path.clone()));
        }
        let (folder, began) = (File::open(&self.path).map_err(failed)?, Instant::now());
        loop {
            match folder.try_lock() {
                Ok(()) => return Ok(folder),
                Err(TryLockError::Error(cause)) => return Err(failed(cause)),
                Err(_) if began.elapsed() > LOCK_TIMEOUT => {
                    return Err(Error::InUse(self.path.clone()));
                }
                Err(_) => std::thread::sleep(Duration::from_millis(1)),
            }
        }
    }
}

pub(crate) fn disturbed() -> io::Error {
    io::Error::new(ErrorKind::StaleNetworkFileHandle, "somebody else has changed the folder")
}

/// The log is seldom read, so the page cache is better spent on others. And what is read is to come
/// from the disk, or rot would not show.
fn drop_cached(file: &File) {
    let _ = raw::fadvise(file, 0, None, Advice::DontNeed);
}

impl Folder for DiskFolder {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let mut files = Vec::new();
        for entry in Dir::read_from(self.folder()?)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            match self.status(&name) {
                Ok(_) if name == "." || name == ".." => {}
                Ok(status) => files.push((name, status.len())),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(files)
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        let (mut file, mut bytes) = (self.open_file(name, OFlags::RDONLY)?, Vec::new());
        file.read_to_end(&mut bytes)?;
        drop_cached(&file);
        Ok(bytes)
    }

    fn read_from(&self, name: &str, offset: u64) -> io::Result<Vec<u8>> {
        let (mut file, mut bytes) = (self.open_file(name, OFlags::RDONLY)?, Vec::new());
        file.seek(SeekFrom::Start(offset))?;
        file.read_to_end(&mut bytes).map(|_| bytes)
    }

    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(name, OFlags::empty(), |file| file.write_all_at(bytes, offset))
    }

    fn resize(&mut self, name: &str, len: u64) -> io::Result<()> {
        if let Some(finished) = self.current.as_ref().filter(|current| current.name != name) {
            drop_cached(&finished.file);
        }
        self.change(name, OFlags::CREATE, |file| file.set_len(len))
    }

    /// It is never repeated, since a second sync would not report what the first has lost.
    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.change(name, OFlags::empty(), |_| Ok(()))?;
        if let Some(Err(error)) = self.current.as_ref().map(|current| current.file.sync_data()) {
            let again = error.raw_os_error().map(io::Error::from_raw_os_error);
            again.map(|error| self.spend_reserve(error));
            return Err(error);
        }
        // What is written to a deleted file is on no disk.
        self.ensure_undisturbed()
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.ensure_undisturbed()?;
        self.current = None;
        raw::renameat(self.folder()?, from, self.folder()?, to)?;
        if to == digest::NAME {
            self.digest_stamp = self.stamp_digest();
        }
        Ok(())
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.ensure_undisturbed()?;
        self.current.take_if(|current| current.name == name);
        Ok(raw::unlinkat(self.folder()?, name, AtFlags::empty())?)
    }

    fn sync_names(&mut self) -> io::Result<()> {
        self.folder()?.sync_all()
    }

    fn open(&mut self) -> Result<(), Error> {
        self.current = None;
        self.folder.take_if(|folder| !FileId::is_named(folder, &self.path));
        if self.folder.is_none() {
            self.folder = Some(self.lock()?);
        }
        self.digest_stamp = self.stamp_digest();
        Ok(())
    }

    fn close(&mut self) {
        (self.current, self.folder) = (None, None);
    }

    fn ensure_undisturbed(&self) -> io::Result<()> {
        let is_intact = |OpenFile { name, file, len }: &OpenFile| {
            FileId::is_named(file, &self.path.join(name))
                && file.metadata().is_ok_and(|status| status.len() == *len)
        };
        let is_undisturbed = FileId::is_named(self.folder()?, &self.path)
            && self.stamp_digest() == self.digest_stamp
            && self.current.as_ref().is_none_or(is_intact);
        if is_undisturbed { Ok(()) } else { Err(disturbed()) }
    }

    fn keep_reserve(&mut self, bytes: u64) {
        let held = self.reserve_bytes();
        let remove =
            || self.folder().map(|folder| raw::unlinkat(folder, RESERVE, AtFlags::empty()));
        // A file system may round it up a little.
        if held > bytes + bytes / 8 + (64 << 10) {
            let _ = remove();
        } else if held >= bytes {
            return;
        }
        // It is taken only where it leaves as much again, or it would be spent at once.
        if self.free_bytes().is_none_or(|free| free < 2 * bytes) {
            return;
        }
        let Ok(file) = self.open_file(RESERVE, OFlags::WRONLY | OFlags::CREATE) else { return };
        // The file stays empty where it can, so that a copy of the folder does not carry it along.
        let allocated = match raw::fallocate(&file, FallocateFlags::KEEP_SIZE, 0, bytes) {
            Err(Errno::OPNOTSUPP) => file.write_all_at(&vec![0; bytes as usize], 0),
            result => result.map_err(Into::into),
        };
        if allocated.is_err() {
            let _ = remove();
        }
    }

    fn free_bytes(&self) -> Option<u64> {
        let system = raw::fstatvfs(self.folder().ok()?).ok()?;
        // A file system without a limit reports no blocks at all.
        (system.f_blocks > 0).then(|| system.f_bavail * system.f_frsize + self.reserve_bytes())
    }

    fn set_aside(&mut self) -> io::Result<PathBuf> {
        self.ensure_undisturbed()?;
        let moved = crate::tools::set_aside(&self.path);
        (self.current, self.digest_stamp) = (None, self.stamp_digest());
        moved
    }
}
