//! A heap in a file that has no name, which the kernel removes with its last user.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use kv_control::{Admission, Folder};
use kv_heap::{Access, FileId, KeptFd, NoCancel};
use rustix::fs::{MemfdFlags, memfd_create};

use super::{GUARDED, admission, making, map, memory};
use crate::{Error, Options, Result};

/// Each forked child needs a description of its own, which only `/proc` can give.
pub(crate) struct Temporary(KeptFd);

fn failure(reason: impl std::fmt::Display) -> Error {
    Error::unusable(&Temporary::folder(), format!("it is a temporary cache, and {reason}"))
}

fn open(path: &Path, access: Access) -> io::Result<File> {
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    File::options().read(true).write(access == Access::ReadWrite).custom_flags(flags).open(path)
}

impl Temporary {
    pub const USUAL_BYTES: u64 = 64 << 20;

    pub fn folder() -> Folder {
        Folder::at(Path::new(""))
    }

    #[inline(never)]
    pub fn new(bytes: u64) -> Result<Self> {
        let (_no_cancel, geometry) = (NoCancel::begin(), making::geometry(bytes).map_err(failure)?);
        // It uses the dynamic linker, which needs much stack.
        kv_heap::c_library::prepare();
        let file = File::from(memfd_create("libkv", MemfdFlags::CLOEXEC).map_err(io::Error::from)?);
        making::format(&file, &geometry).map_err(failure)?;
        let store = map(&file, Access::ReadWrite).map_err(failure)?;
        memory::provide(&file, &store).map_err(failure)?;
        Ok(Self(KeptFd::copy_of(&file.into())?))
    }

    /// The file's identity, and its place under `/proc`.
    pub fn address(&self) -> Option<String> {
        let (file, status) = self.0.get()?;
        let (FileId { device, inode }, number) = (status.into(), file.as_raw_fd());
        // That of `/proc` may not be our own process id.
        let process = Path::new("/proc/self").read_link().ok()?;
        Some(format!("{device}:{inode}:{}/fd/{number}", process.display()))
    }

    pub fn at(address: &str) -> Result<Self> {
        let find = || {
            let [device, inode, place] = address.splitn(3, ':').collect::<Vec<_>>()[..] else {
                return None;
            };
            let id = FileId { device: device.parse().ok()?, inode: inode.parse().ok()? };
            // The numbers may belong to another process and file by now, which we must not open.
            let path = Some(Path::new("/proc").join(place))
                .filter(|it| FileId::at(it).ok() == Some(id))?;
            open(&path, Access::ReadWrite).ok().filter(|file| FileId::of(file).ok() == Some(id))
        };
        let file = find().ok_or_else(|| {
            failure("the process that shared it has ended, has let go of it, or is another user's")
        })?;
        Ok(Self(KeptFd::copy_of(&file.into())?))
    }

    /// `None` if the program has closed our descriptor.
    pub fn path(&self) -> Option<PathBuf> {
        Some(format!("/proc/thread-self/fd/{}", self.0.get()?.0.as_raw_fd()).into())
    }

    pub fn admission(&self, options: &Options) -> Result<Admission> {
        if options.guarded {
            return Err(failure(GUARDED));
        }
        let path = self.path().ok_or_else(|| failure("this program has closed its descriptor"))?;
        let admitted = open(&path, Access::ReadWrite)
            .and_then(|file| admission(file, Access::ReadWrite, |access| open(&path, access)));
        admitted.map_err(|error| failure(format!("{path:?} cannot be opened: {error}")))
    }
}
