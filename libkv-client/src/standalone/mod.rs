//! Getting at a heap while no bookkeeper runs. The file's permissions then decide who gets in.
//!
//! Any number of processes may do this at once, and any may die or stop. Making a heap takes no lock
//! (`making.rs`). Only a heap that a reboot, a copy or a killed bookkeeper has left needs the folder's
//! lock, which keeps bookkeepers out too, for a few system calls.

mod making;
mod memory;
mod temporary;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use kv_control::{Admission, Folder, Role};
use kv_heap::{Access, FileId, LivenessCheck, Presence, host};
use kv_store::{FormatError, Origin, Store};
use rustix::fs::{FlockOperation, flock};
use rustix::process::geteuid;

use crate::{Error, Options, Result};
pub(crate) use temporary::Temporary;

const CONNECT_TIMEOUT: Duration = Duration::from_millis(100);
const GUARDED: &str = "guarded mode needs a bookkeeper, and none is running";
const NEEDS_BOOKKEEPER: &str = "its heap has a backup, a slow tier or persistent memory, so it needs its bookkeeper, and none is running";

pub(crate) enum Entry {
    Admitted(Admission),
    /// There is no heap that these options let us use without a bookkeeper.
    Closed,
    /// Ask again: a bookkeeper is coming or going, or the heap has just been made or removed.
    Busy,
}

/// One pool's place in a folder.
struct Place<'a> {
    folder: &'a Folder,
    pool: &'a str,
    path: PathBuf,
}

/// The thread's stack may be tiny, so each step here has a frame of its own.
#[inline(never)]
pub(crate) fn enter(folder: &Folder, options: &Options) -> Result<Entry> {
    let place = Place { folder, pool: &options.pool, path: folder.heap(&options.pool) };
    let size = options.create.clone().and_then(Result::ok);
    if size.is_none() && !place.is_standalone()? {
        return Ok(Entry::Closed);
    } else if options.guarded {
        return Err(Error::unusable(folder, GUARDED));
    }
    if let Some(bytes) = size {
        making::ensure_heap(&place, bytes)?;
    }
    place.admit(size.is_some())
}

impl Place<'_> {
    #[inline(never)]
    fn is_standalone(&self) -> Result<bool> {
        match open(&self.path, Access::ReadOnly).map(|file| map(&file, Access::ReadOnly)) {
            Ok(Ok(store)) => Ok(store.is_standalone()),
            Ok(Err(FormatError::Io(error))) if error.kind() == ErrorKind::OutOfMemory => {
                Err(error.into())
            }
            _ => Ok(false),
        }
    }

    #[inline(never)]
    fn admit(&self, may_replace: bool) -> Result<Entry> {
        let (file, access) = match open(&self.path, Access::ReadWrite) {
            Ok(file) => (file, Access::ReadWrite),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Entry::Busy),
            Err(refusal) => match open(&self.path, Access::ReadOnly) {
                Ok(file) if is_denial(&refusal) => (file, Access::ReadOnly),
                _ => return Err(self.failure("open", &self.path, refusal)),
            },
        };
        self.ensure_not_planted(&file)?;
        if !self.prepare(&file, access, may_replace)? {
            return Ok(Entry::Busy);
        }
        match admission(file, access, |access| open(&self.path, access)) {
            Ok(admission) => Ok(Entry::Admitted(admission)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Entry::Busy),
            Err(error) => Err(self.failure("open", &self.path, error)),
        }
    }

    /// Makes the heap fit for use. False if we must look again.
    #[inline(never)]
    fn prepare(&self, file: &File, access: Access, may_replace: bool) -> Result<bool> {
        let store = map(file, access).map_err(|error| match error {
            FormatError::SlowTier => Error::unusable(self.folder, NEEDS_BOOKKEEPER),
            error => Error::unreadable(self.folder, error),
        })?;
        if store.needs_bookkeeper() {
            return Err(Error::unusable(self.folder, NEEDS_BOOKKEEPER));
        }
        let here = Origin::of(file).map_err(|error| Error::unusable(self.folder, error))?;
        if store.origin() != here || store.is_retired() {
            if access == Access::ReadOnly || !may_replace {
                let dir = self.folder.path().into();
                return Err(Error::NoBookkeeper { dir });
            }
            if !self.take_into_service(file, &store, &here)? {
                return Ok(false);
            }
        }
        // A bookkeeper listens before it looks for a heap. So either it will find this one, and draw
        // a new id, or we find it now, and do not write to a heap that it is about to replace.
        let keeper_id = store.keeper_id();
        if store.keeper().is_raised() || self.has_listener() {
            return Ok(false);
        } else if access == Access::ReadWrite {
            store.mark_standalone(keeper_id);
            memory::provide(file, &store).map_err(|reason| {
                Error::unusable(self.folder, format!("{reason}; or delete {:?}", self.path))
            })?;
            making::remove_drafts(self);
        }
        Ok(true)
    }

    #[inline(never)]
    fn has_listener(&self) -> bool {
        let connected = kv_control::connect(self.folder, Instant::now() + CONNECT_TIMEOUT);
        connected.map_or_else(|error| error.kind() == ErrorKind::TimedOut, |_| true)
    }

    /// Whoever can write to a heap chooses the values that we read. So in a folder that is open to
    /// all, such as /tmp, we take none from a stranger.
    #[inline(never)]
    fn ensure_not_planted(&self, file: &File) -> Result<()> {
        let (heap, folder) = (file.metadata()?, self.folder.path().metadata()?);
        let is_known = [0, geteuid().as_raw(), folder.uid()].contains(&heap.uid());
        let is_shared = making::is_for_its_group(&folder) && heap.gid() == folder.gid();
        if self.folder.is_usurped() || folder.mode() & 0o002 != 0 && !is_known && !is_shared {
            let reason = format!(
                "its heap belongs to user {}, and anyone could have put it there; choose a folder of its own",
                heap.uid()
            );
            return Err(Error::unusable(self.folder, reason));
        }
        Ok(())
    }

    /// Does as a new bookkeeper would: adopts a heap that can be trusted, and removes any other.
    #[inline(never)]
    fn take_into_service(&self, file: &File, store: &Store, here: &Origin) -> Result<bool> {
        let lock = FolderLock::try_take(self.folder.path());
        let lock = lock.map_err(|error| self.failure("lock", self.folder.path(), error))?;
        if lock.is_none() || !FileId::is_named(file, &self.path) {
            return Ok(false);
        } else if store.is_trusted(here) {
            let adopted = store.adopt(here, store.settings(), host::cpus());
            return adopted.map(|()| true).map_err(|error| Error::unusable(self.folder, error));
        } else if Presence::any_in(file.as_fd())? {
            // Each side would remove the other's heap, again and again.
            let reason = "its heap is in use by a process that sees another boot id or device; \
                          share it on one host, through a folder on tmpfs, or start kv-bookkeeper";
            return Err(Error::unusable(self.folder, reason));
        }
        fs::remove_file(&self.path).map_err(|error| self.failure("remove", &self.path, error))?;
        Ok(false)
    }

    fn failure(&self, action: &str, path: &Path, error: io::Error) -> Error {
        let reason = format!("cannot {action} {path:?}: {error}");
        if error.kind() != ErrorKind::PermissionDenied {
            return Error::unusable(self.folder, reason);
        }
        let reason =
            reason + "; with no bookkeeper, the permissions of the file and the folder decide";
        Error::PermissionDenied { dir: self.folder.path().into(), reason }
    }
}

struct FolderLock(File);

impl FolderLock {
    fn try_take(path: &Path) -> io::Result<Option<Self>> {
        let folder = File::open(path)?;
        match flock(&folder, FlockOperation::NonBlockingLockExclusive) {
            Err(rustix::io::Errno::WOULDBLOCK) => Ok(None),
            result => Ok(result.map(|()| Some(Self(folder)))?),
        }
    }
}

impl Drop for FolderLock {
    /// Closing would not do, since another thread may have forked.
    fn drop(&mut self) {
        let _ = flock(&self.0, FlockOperation::Unlock);
    }
}

fn is_denial(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
}

fn open(path: &Path, access: Access) -> io::Result<File> {
    let (mut options, flags) =
        (File::options(), libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY);
    let file =
        options.read(true).write(access == Access::ReadWrite).custom_flags(flags).open(path)?;
    if file.metadata()?.is_file() {
        Ok(file)
    } else {
        Err(io::Error::other("it is not a plain file"))
    }
}

#[inline(never)]
fn map(file: &File, access: Access) -> Result<Box<Store>, FormatError> {
    let liveness = LivenessCheck::new(&file.try_clone()?.into())?;
    Store::map_boxed(file, None, access, Arc::new(liveness))
}

/// What a bookkeeper would have sent. `open` gives a new description of the file.
fn admission(
    heap: File,
    access: Access,
    open: impl Fn(Access) -> io::Result<File>,
) -> io::Result<Admission> {
    let reopen = |access| match open(access)? {
        file if FileId::of(&file)? == FileId::of(&heap)? => Ok(file.into()),
        _ => Err(io::Error::from(ErrorKind::NotFound)),
    };
    let (role, presence) = match access {
        Access::ReadWrite => (Role::Direct, Some(reopen(access)?)),
        Access::ReadOnly => (Role::ReadOnly, None),
    };
    let (pid, probe) = (std::process::id(), reopen(Access::ReadOnly)?);
    Ok(Admission { role, pid, ticket: None, heap, probe, presence, slow: None })
}
