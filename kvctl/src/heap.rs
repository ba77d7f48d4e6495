//! Opening a heap below the client API, for the commands that look inside.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kv_control::{DEFAULT_POOL, Folder, Greeting, Role, request_admission};
use kv_heap::{Access, FileId, LivenessCheck};
use kv_store::{FormatError, Store};
use nix::fcntl::OFlag;

/// One pool of one bookkeeper.
pub struct Target {
    pub folder: Folder,
    pub pool: String,
}

impl Target {
    pub fn heap(&self) -> std::path::PathBuf {
        self.folder.heap(&self.pool)
    }

    pub fn read(&self) -> Result<Store> {
        HeapFile::of(self, Access::ReadOnly)?.map().context("cannot read the heap")
    }
}

/// A pool's heap, for a command that reads for so long that the heap may be replaced.
pub struct CurrentHeap<'a> {
    target: &'a Target,
    store: Store,
    file: FileId,
    failed_at: Option<Instant>,
}

impl<'a> CurrentHeap<'a> {
    const RETRY_AFTER: Duration = Duration::from_secs(1);

    pub fn of(target: &'a Target) -> Result<Self> {
        let heap = HeapFile::of(target, Access::ReadOnly)?;
        let store = heap.map().context("cannot read the heap")?;
        Ok(Self { target, store, file: FileId::of(&heap.file)?, failed_at: None })
    }

    /// The old heap stays whole, so it serves until the new one can be opened.
    pub fn store(&mut self) -> &Store {
        if self.is_replaced() && self.failed_at.is_none_or(|at| at.elapsed() > Self::RETRY_AFTER) {
            match Self::of(self.target) {
                Ok(newer) => *self = newer,
                Err(_) => self.failed_at = Some(Instant::now()),
            }
        }
        &self.store
    }

    fn is_replaced(&self) -> bool {
        // A bookkeeper retires a heap before it replaces it.
        (self.store.is_retired() || !self.store.keeper().is_raised())
            && FileId::at(&self.target.heap()).is_ok_and(|named| named != self.file)
    }
}

/// The descriptions of a heap file that a client needs.
pub struct HeapFile {
    pub file: File,
    slow: Option<File>,
    probe: OwnedFd,
    /// Only with write access.
    pub presence: Option<OwnedFd>,
}

impl HeapFile {
    pub fn at(path: &Path, access: Access) -> Result<Self> {
        let open_at = |path: &Path, write| {
            let file = File::options()
                .read(true)
                .write(write)
                .custom_flags(OFlag::O_NONBLOCK.bits())
                .open(path);
            file.with_context(|| format!("cannot open {path:?}"))
        };
        let (open, writable) = (|write| open_at(path, write), access == Access::ReadWrite);
        let slow = open_at(&path.with_extension("slow"), writable).ok();
        let presence = writable.then(|| open(true)).transpose()?.map(Into::into);
        let file = open(writable)?;
        ensure!(file.metadata()?.is_file(), "{path:?} is not a plain file");
        Ok(Self { file, slow, probe: open(false)?.into(), presence })
    }

    /// Needs a bookkeeper only if this user may not open the file.
    pub fn of(target: &Target, access: Access) -> Result<Self> {
        let (Target { folder, pool }, path) = (target, target.heap());
        match File::open(&path).map_err(|error| error.kind()) {
            Err(ErrorKind::NotFound) if pool != DEFAULT_POOL => {
                bail!("there is no pool {pool} in {:?}; kvctl pool list shows them", folder.path())
            }
            Err(ErrorKind::NotFound) => bail!(
                "there is no heap in {:?}; start kv-bookkeeper, or set KV_DIR to its folder",
                folder.path()
            ),
            Err(ErrorKind::PermissionDenied) => {}
            _ => return Self::at(&path, access),
        }
        let role = if access == Access::ReadWrite { Role::Direct } else { Role::ReadOnly };
        let greeting = Greeting::new(pool, role, kv_gate::Gate::unless_turned_off().is_ok());
        let admission =
            request_admission(folder, &greeting, Duration::from_secs(5)).with_context(|| {
                format!("this user may not open {path:?}, and the bookkeeper did not help")
            })?;
        ensure!(admission.role == role, "this user may not write to {path:?}; run as its owner");
        Ok(Self {
            file: admission.heap,
            slow: admission.slow,
            probe: admission.probe,
            presence: admission.presence,
        })
    }

    pub fn map(&self) -> Result<Store, FormatError> {
        let access = if self.presence.is_some() { Access::ReadWrite } else { Access::ReadOnly };
        Store::map(
            &self.file,
            self.slow.as_ref(),
            access,
            Arc::new(LivenessCheck::new(&self.probe)?),
        )
    }
}
