use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use kv_heap::{Access, FileId, Owner, Presence, Probe, host};
use kv_store::{
    Caller, ClientInfo, Counter, Geometry, JoinError, Origin, Protection, Settings, Store,
    Superblock,
};
use nix::unistd::geteuid;

use super::PoolSpec;
use super::file::{self, Unpublished};

const PATIENCE: Duration = Duration::from_secs(1);
/// Clients of a heap that nobody watched look for its successor once a tick, which is 10 ms at most.
const TICK: Duration = Duration::from_millis(11);

/// A mapped heap, and the bookkeeper's own identity in it.
pub struct Heap {
    pub store: Store,
    presence: Presence,
    file: File,
    path: PathBuf,
}

impl Heap {
    pub(super) fn open(path: &Path) -> Result<Option<Self>> {
        file::open_existing(path)?.map(|file| Self::map(file, path)).transpose()
    }

    /// The heap appears under its name only once `fill` has succeeded.
    pub(super) fn create(
        spec: &PoolSpec,
        geometry: Geometry,
        seed: u64,
        fill: impl FnOnce(&Self) -> Result<()>,
    ) -> Result<Self> {
        let (path, superblock) = (&spec.path, Superblock { geometry, seed, id: rand::random() });
        let (unpublished, file) = Unpublished::create(path, &superblock)?;
        let heap = Self::map(file, unpublished.path())?;
        heap.store.format();
        heap.adopt(spec.settings)?;
        fill(&heap)?;
        unpublished.publish(path)?;
        std::thread::sleep(TICK);
        Ok(Self { path: path.into(), ..heap })
    }

    fn map(file: File, path: &Path) -> Result<Self> {
        let probe = Probe::new(&reopen(&file, path, Access::ReadOnly)?)?;
        let store = Store::map(&file, Access::ReadWrite, Arc::new(probe))
            .with_context(|| format!("cannot map {path:?}"))?;
        let info = ClientInfo {
            pid: std::process::id(),
            uid: geteuid().as_raw(),
            protection: Protection::Keeper,
            since: host::unix_seconds(),
            name: *b"kv-bookkeeper\0\0\0",
        };
        let anchor = reopen(&file, path, Access::ReadWrite)?;
        let presence = store.join(&info, |owner| Presence::announce(&anchor, owner))?;
        Ok(Self { store, presence, file, path: path.into() })
    }

    pub(super) fn adopt(&self, settings: Settings) -> Result<()> {
        let cpus = nix::unistd::sysconf(nix::unistd::SysconfVar::_NPROCESSORS_ONLN)?.unwrap_or(1);
        Ok(self.store.adopt(&Origin::of(&self.file)?, settings, cpus as usize)?)
    }

    pub(super) fn is_trusted(&self) -> Result<bool> {
        Ok(self.store.is_trusted(&Origin::of(&self.file).context("cannot read the boot id")?))
    }

    pub(super) fn is_in_place(&self) -> bool {
        FileId::at(&self.path)
            .is_ok_and(|named| FileId::of(&self.file).is_ok_and(|ours| ours == named))
    }

    pub(super) fn discard(self) -> Result<()> {
        self.store.retire();
        std::fs::remove_file(&self.path).with_context(|| format!("cannot remove {:?}", self.path))
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    pub(super) fn items(&self) -> i64 {
        self.store.total(Counter::Items).cast_signed().max(0)
    }

    pub(super) fn owner(&self) -> Owner {
        self.presence.owner()
    }

    /// For one of the bookkeeper's own threads.
    pub fn caller(&self) -> Caller {
        let owner = self.presence.owner();
        Caller { owner, block: self.store.claim_block(owner), patience: PATIENCE }
    }

    /// An identity under which the bookkeeper acts for a client.
    pub fn join_for(&self, info: &ClientInfo) -> Result<Presence, JoinError> {
        let anchor = self.reopen(Access::ReadWrite)?;
        self.store.join(info, |owner| Presence::announce(&anchor, owner))
    }

    /// A description of the file that shares no locks with any other.
    pub fn reopen(&self, access: Access) -> io::Result<OwnedFd> {
        reopen(&self.file, &self.path, access)
    }
}

fn reopen(ours: &File, path: &Path, access: Access) -> io::Result<OwnedFd> {
    let file = file::open(path, access)?;
    if FileId::of(&file)? != FileId::of(ours)? {
        return Err(io::ErrorKind::NotFound.into());
    }
    Ok(file.into())
}
