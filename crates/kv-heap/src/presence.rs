//! An owner is alive for as long as the kernel holds its lock on the heap file.
//!
//! The lock is an OFD write lock on the bytes whose offsets are its threads' numbers. Only an
//! [`Anchor`] keeps its description open, so the lock ends with the address space: at exit or
//! `exec`, not when descriptors are closed or the process is stopped.

use std::io;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};

use crate::anchor::Anchor;
use crate::descriptor::{close_if_ours, identify};
use crate::syscall::syscall;
use crate::{AnchorKind, FileId, KeptFd, Life, Liveness, Owner};

/// Sets or asks about a lock on these bytes. Returns the kind that the kernel answers with.
fn lock_bytes(
    file: BorrowedFd<'_>,
    command: i32,
    bytes: RangeInclusive<u64>,
    kind: i32,
) -> io::Result<i32> {
    let (first, last) = bytes.into_inner();
    let mut lock = libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: first as i64,
        l_len: (last - first + 1) as i64,
        l_pid: 0,
    };
    let address = (&raw mut lock).expose_provenance();
    // SAFETY: both commands take a pointer to a `flock`.
    unsafe { syscall(libc::SYS_fcntl, &[file.as_raw_fd() as usize, command as usize, address]) }?;
    Ok(lock.l_type.into())
}

/// Proof to other processes that an owner lives.
pub struct Presence {
    owner: Owner,
    _anchor: Anchor,
}

impl Presence {
    /// The first step. `file` must be a writable description of the heap file that serves nothing
    /// else: any other descriptor or mapping of it would keep the owner alive. False if the number
    /// is taken.
    pub fn try_lock(file: &OwnedFd, owner: Owner) -> io::Result<bool> {
        match lock_bytes(file.as_fd(), libc::F_OFD_SETLK, owner.numbers(), libc::F_WRLCK) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            result => result.map(|_| true),
        }
    }

    /// The second step. It closes `file`, and fails unless `probe` still sees the owner alive.
    pub fn hold(
        file: OwnedFd,
        owner: Owner,
        kind: AnchorKind,
        probe: &dyn Liveness,
    ) -> io::Result<Self> {
        let anchor = Anchor::new(file, kind)?;
        if probe.life_of(owner) != Life::Alive {
            let cause = "its file system drops the lock by which others see that a process lives";
            return Err(io::Error::other(cause));
        }
        Ok(Self { owner, _anchor: anchor })
    }

    /// Whether any owner of the heap lives. `file` must not be the description of one.
    pub fn any_in(file: BorrowedFd<'_>) -> io::Result<bool> {
        let all = 1..=i64::MAX as u64;
        Ok(lock_bytes(file, libc::F_OFD_GETLK, all, libc::F_RDLCK)? != libc::F_UNLCK)
    }

    #[inline]
    pub fn owner(&self) -> Owner {
        self.owner
    }
}

/// Asks the kernel who is alive. Its descriptor can be replaced if the host program closes it.
pub struct LivenessCheck {
    number: AtomicI32,
    id: FileId,
    has_failed: AtomicBool,
}

impl LivenessCheck {
    /// `file` may be read-only, and must not be the description of a [`Presence`].
    pub fn new(file: &OwnedFd) -> io::Result<Self> {
        let id = FileId::of(file)?;
        Ok(Self {
            number: AtomicI32::new(KeptFd::copy_of(file)?.into_number()),
            id,
            has_failed: AtomicBool::new(false),
        })
    }

    pub fn file_id(&self) -> FileId {
        self.id
    }

    /// `None` if the descriptor has been closed.
    pub fn file_is_deleted(&self) -> Option<bool> {
        identify(self.number.load(Relaxed), self.id).map(|(_, status)| status.st_nlink == 0)
    }

    /// Whether it has been asked in vain since the last call of this.
    pub fn take_failure(&self) -> bool {
        self.has_failed.load(Relaxed) && self.has_failed.swap(false, Relaxed)
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }

    pub fn is_lost(&self) -> bool {
        self.file_is_deleted().is_none()
    }

    /// Takes a copy of `file` in place of a descriptor that was lost.
    pub fn restore(&self, file: &OwnedFd) -> io::Result<()> {
        let lost = self.number.load(Relaxed);
        if self.is_lost() && FileId::of(file)? == self.id {
            let number = KeptFd::copy_of(file)?.into_number();
            if self.number.compare_exchange(lost, number, Relaxed, Relaxed).is_err() {
                close_if_ours(number, self.id);
            }
        }
        Ok(())
    }
}

impl Liveness for LivenessCheck {
    fn life_of(&self, owner: Owner) -> Life {
        let number = self.number.load(Relaxed);
        let Some((file, _)) = identify(number, self.id) else {
            self.has_failed.store(true, Relaxed);
            return Life::Unknown;
        };
        // Asking about a read lock ignores the read locks that read-only clients could take.
        match lock_bytes(file, libc::F_OFD_GETLK, owner.numbers(), libc::F_RDLCK) {
            Ok(kind) if kind != libc::F_UNLCK => Life::Alive,
            // Another thread may have swapped the descriptor, and a false death is fatal.
            Ok(_) if identify(number, self.id).is_some() => Life::Dead,
            _ => Life::Unknown,
        }
    }
}

impl Drop for LivenessCheck {
    fn drop(&mut self) {
        close_if_ours(*self.number.get_mut(), self.id);
    }
}
