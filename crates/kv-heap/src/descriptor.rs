//! Descriptors that live inside somebody else's program.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, IntoRawFd, OwnedFd, RawFd};
use std::path::Path;

use rustix::fs::{Stat, fstat, stat};
use rustix::io::fcntl_dupfd_cloexec;

/// Tells one file from all others that exist at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileId {
    pub device: u64,
    pub inode: u64,
}

impl FileId {
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Ok(fstat(file)?.into())
    }

    pub fn at(path: &Path) -> io::Result<Self> {
        Ok(stat(path)?.into())
    }

    /// Whether the path still leads to this open file.
    pub fn is_named(file: impl AsFd, path: &Path) -> bool {
        Self::at(path).is_ok_and(|named| Self::of(file).is_ok_and(|ours| ours == named))
    }
}

impl From<Stat> for FileId {
    fn from(status: Stat) -> Self {
        Self { device: status.st_dev, inode: status.st_ino }
    }
}

/// A descriptor that the host program may close behind our back, and whose number it may then
/// reuse. It is identified before each use, and before it is closed.
pub struct KeptFd {
    number: RawFd,
    id: FileId,
}

impl KeptFd {
    /// Keeps a copy of `file`, away from the low numbers that programs assume to be theirs.
    pub fn copy_of(file: &OwnedFd) -> io::Result<Self> {
        let id = FileId::of(file)?;
        let copy = fcntl_dupfd_cloexec(file, 100).or_else(|_| fcntl_dupfd_cloexec(file, 3))?;
        Ok(Self { number: copy.into_raw_fd(), id })
    }

    /// The descriptor and its status, unless it has been closed.
    pub fn get(&self) -> Option<(BorrowedFd<'_>, Stat)> {
        identify(self.number, self.id)
    }

    /// Gives up the duty to close it.
    pub(crate) fn into_number(self) -> RawFd {
        std::mem::ManuallyDrop::new(self).number
    }
}

pub(crate) fn identify<'a>(number: RawFd, id: FileId) -> Option<(BorrowedFd<'a>, Stat)> {
    // SAFETY: the number is not -1. If it is closed or reused, `fstat` finds out and nothing else
    // is done with it.
    let file = unsafe { BorrowedFd::borrow_raw(number) };
    let status = fstat(file).ok()?;
    (FileId::from(status) == id).then_some((file, status))
}

pub(crate) fn close_if_ours(number: RawFd, id: FileId) {
    if identify(number, id).is_some() {
        // SAFETY: the number still names the file that we opened.
        unsafe { rustix::io::close(number) };
    }
}

impl Drop for KeptFd {
    fn drop(&mut self) {
        close_if_ours(self.number, self.id);
    }
}
