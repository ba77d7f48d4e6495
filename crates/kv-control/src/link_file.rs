//! The file in memory that each thread of a guarded client shares with the bookkeeper.
//!
//! It holds a [`Report`], and then a [`Mailbox`] if it is long enough. The 0.1 release makes and maps
//! the report alone. A mailbox stays closed until a bookkeeper opens it, so that is all the
//! negotiation there is.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};

use kv_heap::{Access, Mapping};
use rustix::fs::{self, MemfdFlags, SealFlags};
use rustix::process::{Resource, getrlimit};

use crate::space::is_on_tmpfs;
use crate::{Mailbox, Report};

pub struct LinkFile {
    pub report: Report,
    pub mailbox: Option<Mailbox>,
}

/// How much of a file is used if it has, or may have, this many bytes.
fn usable_bytes(bytes: u64) -> Option<usize> {
    [Report::BYTES + Mailbox::BYTES, Report::BYTES].into_iter().find(|&len| len as u64 <= bytes)
}

impl LinkFile {
    pub fn create() -> io::Result<(Self, OwnedFd)> {
        // Past this limit the kernel does not just refuse: it sends SIGXFSZ.
        let Some(len) = usable_bytes(getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)) else {
            let cause =
                "guarded mode needs a file of 64 KiB in memory; raise RLIMIT_FSIZE (ulimit -f)";
            return Err(io::Error::new(ErrorKind::FileTooLarge, cause));
        };
        let file =
            fs::memfd_create("libkv-report", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::ftruncate(&file, len as u64)?;
        fs::fcntl_add_seals(&file, SealFlags::SHRINK)?;
        Ok((Self::open(&file)?, file))
    }

    /// Refuses a file that could be made to raise SIGBUS.
    pub fn open(file: &OwnedFd) -> io::Result<Self> {
        // The seal comes first, since until then the length may change.
        if !fs::fcntl_get_seals(file)?.contains(SealFlags::SHRINK) || !is_on_tmpfs(file)? {
            return Err(ErrorKind::InvalidInput.into());
        }
        let len = usable_bytes(fs::fstat(file)?.st_size as u64).ok_or(ErrorKind::InvalidInput)?;
        let mapping = Mapping::new(file.as_fd(), len, Access::ReadWrite)?;
        let report = Report::at_start_of(&mapping);
        Ok(Self { report, mailbox: (len > Report::BYTES).then(|| Mailbox::after_report(mapping)) })
    }
}
