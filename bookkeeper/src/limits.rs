//! The process's resource limits: staying within them, and naming the one that is in the way.

use std::fmt::Display;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use crate::size::{self, MIB};

/// Connections leave this many descriptors, which it takes to admit a client or replace a heap.
pub const RESERVED_FILES: usize = 8;
/// Connections leave this much address space, since a failed allocation would end the process.
pub const RESERVED_ADDRESS_BYTES: usize = 4 * MIB;
const PAGE_BYTES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Limit {
    FileSize,
    AddressSpace,
    OpenFiles,
}

impl Limit {
    /// `None` if it is unlimited.
    pub fn value(self) -> Option<usize> {
        let resource = match self {
            Self::FileSize => Resource::RLIMIT_FSIZE,
            Self::AddressSpace => Resource::RLIMIT_AS,
            Self::OpenFiles => Resource::RLIMIT_NOFILE,
        };
        match getrlimit(resource) {
            Ok((RLIM_INFINITY, _)) | Err(_) => None,
            Ok((soft, _)) => Some(soft as usize),
        }
    }

    /// Fails unless `needed` bytes, or descriptors, are within the limit.
    pub fn ensure_allows(self, needed: usize, remedy: &str) -> anyhow::Result<()> {
        match self.value() {
            Some(value) if value < needed => anyhow::bail!(
                "{}, but these settings need {}; raise it, or {remedy}",
                self.describe(value),
                self.show(needed)
            ),
            _ => Ok(()),
        }
    }

    fn describe(self, value: usize) -> String {
        let name = match self {
            Self::FileSize => "file size (ulimit -f, RLIMIT_FSIZE)",
            Self::AddressSpace => "address space (ulimit -v, RLIMIT_AS)",
            Self::OpenFiles => "open files (ulimit -n, RLIMIT_NOFILE)",
        };
        format!("the limit on {name} is {}", self.show(value))
    }

    fn show(self, amount: usize) -> String {
        if self == Self::OpenFiles { amount.to_string() } else { size::show(amount).to_string() }
    }
}

/// The error's text, and the limit that is its likely cause, if there is one.
pub fn explain(error: &impl Display) -> String {
    // By text, since most errors have been put into words by now.
    let text = format!("{error:#}");
    for (errno, limit) in [
        (Errno::EFBIG, Limit::FileSize),
        (Errno::EMFILE, Limit::OpenFiles),
        (Errno::ENOMEM, Limit::AddressSpace),
        // A thread's stack could not be mapped.
        (Errno::EAGAIN, Limit::AddressSpace),
    ] {
        let spellings = [format!("(os error {})", errno as i32), errno.to_string()];
        if spellings.iter().any(|spelling| text.contains(spelling))
            && let Some(value) = limit.value()
        {
            return format!("{text}; {}, so try raising that", limit.describe(value));
        }
    }
    text
}

/// Fails, with the cause, if a connection that was just accepted has a reserved descriptor.
pub fn ensure_descriptor_is_spare(connection: &impl AsRawFd) -> Result<(), String> {
    // The kernel hands out the lowest free number, so all below it are in use.
    let in_use = connection.as_raw_fd() as usize + 1;
    ensure_spare(Limit::OpenFiles, || in_use + RESERVED_FILES)
}

/// Fails, with the cause, if only the reserve of address space is left.
pub fn ensure_address_space_is_spare() -> Result<(), String> {
    ensure_spare(Limit::AddressSpace, || mapped_bytes() + RESERVED_ADDRESS_BYTES)
}

fn ensure_spare(limit: Limit, needed: impl FnOnce() -> usize) -> Result<(), String> {
    match limit.value() {
        Some(value) if value < needed() => Err(format!(
            "there is no room for another connection: {}; raise it",
            limit.describe(value)
        )),
        _ => Ok(()),
    }
}

pub fn mapped_bytes() -> usize {
    let figures = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = figures.split(' ').next().and_then(|pages| pages.parse().ok());
    pages.unwrap_or(0) * PAGE_BYTES
}
