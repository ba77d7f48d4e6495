//! An owner is alive for as long as the kernel holds its lock on the heap file.
//!
//! The lock is an OFD write lock on the byte whose offset is the owner's number. A mapping that no
//! child inherits is the only thing that keeps its description open, so the lock ends with the
//! address space: at exit or `exec`, not when descriptors are closed or the process is stopped.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;

use nix::fcntl::{FcntlArg, fcntl};

use crate::descriptor::{close_if_ours, identify};
use crate::page::{map_page, unmap_page};
use crate::{FileId, ForkMark, KeptFd, Life, Liveness, Owner};

fn byte_of(owner: Owner, kind: i32) -> libc::flock {
    libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: owner.bits() as i64,
        l_len: 1,
        l_pid: 0,
    }
}

/// Proof to other processes that an owner lives.
pub struct Presence {
    owner: Owner,
    anchor: NonNull<libc::c_void>,
    fork: ForkMark,
}

// SAFETY: the anchor is never accessed.
unsafe impl Send for Presence {}
// SAFETY: as above.
unsafe impl Sync for Presence {}

impl Presence {
    /// `file` must be a writable description of the heap file that serves nothing else: any other
    /// descriptor or mapping of it would keep the owner alive. Close it afterwards. Fails with
    /// `WouldBlock` if the number is taken.
    pub fn announce(file: &OwnedFd, owner: Owner) -> io::Result<Self> {
        fcntl(file, FcntlArg::F_OFD_SETLK(&byte_of(owner, libc::F_WRLCK)))?;
        let fork = ForkMark::new()?;
        let anchor =
            map_page(libc::PROT_NONE, libc::MAP_SHARED, file.as_raw_fd(), libc::MADV_DONTFORK)?;
        Ok(Self { owner, anchor, fork })
    }

    #[inline]
    pub fn owner(&self) -> Owner {
        self.owner
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        // A child never had the anchor, and may have put something else at its address.
        if !self.fork.is_inherited() {
            unmap_page(self.anchor);
        }
    }
}

/// Asks the kernel who is alive. Its descriptor can be replaced if the host program closes it.
pub struct Probe {
    number: AtomicI32,
    id: FileId,
}

impl Probe {
    /// `file` may be read-only, and must not be the description of a [`Presence`].
    pub fn new(file: &OwnedFd) -> io::Result<Self> {
        let id = FileId::of(file)?;
        Ok(Self { number: AtomicI32::new(KeptFd::copy_of(file)?.into_number()), id })
    }

    pub fn file_id(&self) -> FileId {
        self.id
    }

    /// `None` if the descriptor has been closed.
    pub fn file_is_deleted(&self) -> Option<bool> {
        identify(self.number.load(SeqCst), self.id).map(|(_, status)| status.st_nlink == 0)
    }

    pub fn is_lost(&self) -> bool {
        self.file_is_deleted().is_none()
    }

    /// Takes a copy of `file` in place of a descriptor that was lost.
    pub fn restore(&self, file: &OwnedFd) -> io::Result<()> {
        let lost = self.number.load(SeqCst);
        if self.is_lost() && FileId::of(file)? == self.id {
            let number = KeptFd::copy_of(file)?.into_number();
            if self.number.compare_exchange(lost, number, SeqCst, SeqCst).is_err() {
                close_if_ours(number, self.id);
            }
        }
        Ok(())
    }
}

impl Liveness for Probe {
    fn life_of(&self, owner: Owner) -> Life {
        let number = self.number.load(SeqCst);
        let Some((file, _)) = identify(number, self.id) else { return Life::Unknown };
        // Asking about a read lock ignores the read locks that read-only clients could take.
        let mut lock = byte_of(owner, libc::F_RDLCK);
        match fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)) {
            Ok(_) if lock.l_type != libc::F_UNLCK as i16 => Life::Alive,
            // Another thread may have swapped the descriptor, and a false death is fatal.
            Ok(_) if identify(number, self.id).is_some() => Life::Dead,
            _ => Life::Unknown,
        }
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        close_if_ours(*self.number.get_mut(), self.id);
    }
}
