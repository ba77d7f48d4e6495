//! One heap file, mapped: opening it, creating it, and giving it memory or taking that back.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kv_control::memory::Limits;
use kv_heap::host::cpus;
use kv_heap::{Access, AnchorKind, FileId, LivenessCheck, Owner, Presence};
use kv_store::{
    Caller, ClientInfo, Counter, Geometry, JoinError, Origin, Protection, SCRATCH_BYTES, Settings,
    Store, Superblock,
};
use nix::unistd::geteuid;
use parking_lot::Mutex;
use tracing::{info, warn};

use super::demand::{Demand, DemandMeter};
use super::file::{self, Unpublished};
use super::liveness;
use super::spec::PoolSpec;
use super::tier::SlowFile;
use crate::thread_number;

const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// Clients of a heap that nobody watched look for its successor once a tick, which is 10 ms at most.
const TICK: Duration = Duration::from_millis(11);

/// A mapped heap, and the bookkeeper's own identity in it.
pub struct Heap {
    pub store: Store,
    pub anchor_kind: AnchorKind,
    presence: Presence,
    file: File,
    memory: Option<Limits>,
    demand: DemandMeter,
    slow: Option<SlowFile>,
    path: PathBuf,
}

/// What was under a heap's name.
pub(super) enum Found {
    Nothing,
    /// Its pages may be from different moments, so it has been removed.
    Untrusted {
        heap_bytes: usize,
    },
    Trusted(Box<Heap>),
}

impl Heap {
    /// `check` sees it before anything is changed, and is told whether it can be trusted.
    pub(super) fn open(
        spec: &PoolSpec,
        check: impl FnOnce(&Store, bool) -> Result<()>,
    ) -> Result<Found> {
        let Some((file, superblock)) = file::open_existing(&spec.path)? else {
            return Ok(Found::Nothing);
        };
        let mut slow = None;
        if superblock.geometry.shape.slow_bytes > 0 {
            slow = Some(SlowFile::find(&spec.path, &superblock, spec.slow_path())?);
        }
        let store = map(&file, slow.as_ref(), &spec.path)?;
        let here = Origin::of(&file).context("cannot read the boot id")?;
        let is_trusted = store.is_trusted(&here);
        check(&store, is_trusted)?;
        if !is_trusted {
            store.retire();
            std::fs::remove_file(&spec.path)
                .with_context(|| format!("cannot remove {:?}", spec.path))?;
            return Ok(Found::Untrusted { heap_bytes: superblock.geometry.heap_bytes });
        }
        ensure_slow_tier_is_current(&store, &spec.path)?;
        if store.has_survived_outage(&here) {
            store.resume_after_outage();
        }
        let heap = Self::join(store, file, slow, &spec.path)?;
        heap.match_file_to_segments()?;
        Ok(Found::Trusted(Box::new(heap)))
    }

    /// The heap appears under its name only once `fill` has succeeded.
    pub(super) fn create(
        spec: &PoolSpec,
        geometry: Geometry,
        seed: u64,
        needed_bytes: usize,
        fill: impl FnOnce(&Self) -> Result<()>,
    ) -> Result<Self> {
        let (path, superblock) = (&spec.path, Superblock { geometry, seed, id: rand::random() });
        let held_bytes = spec.first_bytes(&geometry, needed_bytes);
        let (unpublished, file) = Unpublished::heap(path, &superblock, held_bytes)?;
        let slow = spec.slow.as_ref().map(|slow| SlowFile::create(path, &superblock, slow));
        let (unpublished_slow, slow) = slow.transpose()?.unzip();
        let store = map(&file, slow.as_ref(), path)?;
        store.format(held_bytes);
        store.place(spec.placement.first_placement());
        let heap = Self::join(store, file, slow, unpublished.path())?;
        spec.ensure_memory_can_hold(&geometry, heap.memory.as_ref())?;
        heap.adopt(spec.settings)?;
        super::huge_pages::while_filling(&heap.store, || fill(&heap))?;
        unpublished.publish(path)?;
        if let Some((unpublished, slow)) = unpublished_slow.zip(heap.slow.as_ref()) {
            // The heap has its name, so there is no going back. The next start finishes this.
            if let Err(error) =
                unpublished.publish_or_keep(&slow.path).and_then(|()| slow.link(path))
            {
                warn!("{error:#}");
            }
        }
        std::thread::sleep(TICK);
        Ok(Self { path: path.into(), ..heap })
    }

    fn join(store: Store, file: File, slow: Option<SlowFile>, path: &Path) -> Result<Self> {
        let open = || reopen(&file, path, Access::ReadWrite);
        let anchor_kind = liveness::self_test(open, store.liveness()).with_context(|| {
            format!("cannot keep a heap in {:?}", path.parent().unwrap_or(path))
        })?;
        store.set_anchor_kind(anchor_kind);
        let (pid, uid) = (std::process::id(), geteuid().as_raw());
        let info = ClientInfo::new(pid, uid, Protection::Keeper, *b"kv-bookkeeper\0\0\0");
        let presence = store.join(&info, open()?)?;
        let memory = Limits::behind(&file);
        let demand = DemandMeter::default();
        Ok(Self { store, anchor_kind, presence, file, memory, demand, slow, path: path.into() })
    }

    /// What the heap with this name takes of its file system, and what one that is being made does.
    pub fn allocated_bytes(path: &Path) -> (usize, usize) {
        let of = |path: &Path| path.symlink_metadata().map_or(0, |it| it.blocks() as usize * 512);
        (of(path), of(&file::unpublished_heap(path)))
    }

    /// Makes sure that a heap which is being made never gets this name.
    pub fn remove_unpublished(path: &Path) {
        let unpublished = file::unpublished_heap(path);
        if file::ensure_replaceable(&unpublished, file::looks_like_a_heap).unwrap_or(false) {
            let _ = std::fs::remove_file(unpublished);
        }
    }

    pub(super) fn adopt(&self, settings: Settings) -> Result<()> {
        Ok(self.store.adopt(&Origin::of(&self.file)?, settings, cpus())?)
    }

    /// Call when the wall clock may have been stepped, or a client of the 0.1 release is coming.
    /// Those know only the wall clock, so a heap that they use must follow it.
    pub fn follow_clock(&self, legacy_client_comes: bool) {
        let clock = self.store.clock();
        let news = clock.publish_step();
        let has_legacy_client =
            || legacy_client_comes || self.store.clients().any(|(_, client)| client.is_legacy);
        if clock.step() != 0 && has_legacy_client() {
            warn!(
                "the wall clock was stepped by {} s, and expiry in {:?} follows it because a client \
                 has libkv 0.1 inside",
                clock.step(),
                self.path
            );
            clock.set_step(0);
        } else if let Some(step) = news {
            info!(
                "the wall clock was stepped by {step} s in all; items keep the time that they had left"
            );
        } else {
            return;
        }
        if let Some(journal) = self.store.journal() {
            journal.ask_for_round();
        }
    }

    pub(super) fn suits(&self, spec: &PoolSpec, geometry: &Geometry) -> bool {
        suits(&self.store, self.slow.as_ref(), spec, geometry)
    }

    pub(super) fn holds_all(&self) -> bool {
        self.store.held_bytes() == self.store.geometry().heap_bytes
    }

    pub fn demand(&self) -> Demand {
        self.demand.read(&self.store, self.items() as usize)
    }

    pub(super) fn grow_to(&self, bytes: usize) -> io::Result<()> {
        // Pools that grow at once would each count on the same last memory.
        static GROWING: Mutex<()> = Mutex::new(());
        let _alone = self.memory.as_ref().map(|_| GROWING.lock());
        let obtainable = self.memory.as_ref().map_or(usize::MAX, Limits::obtainable);
        if self.path == file::unpublished_heap(&self.path) {
            // No governor sets its budget yet, and a restore must know how much there is.
            self.store.show_budget(self.store.held_bytes().saturating_add(obtainable), 0);
        }
        if bytes.saturating_sub(self.store.held_bytes()) > obtainable {
            return Err(io::Error::other("the machine or cgroup has no memory left"));
        }
        // A late reader may have left pages here, which are charged to it.
        let grown = self.store.grow_to(bytes, |range| {
            let _ = self.release(range.clone());
            file::fill(&self.file, range)
        });
        self.store.spread_writers(cpus());
        grown
    }

    pub(super) fn free_disk_bytes(&self) -> usize {
        file::free_bytes(&self.file).unwrap_or(0)
    }

    pub(super) fn release(&self, range: Range<usize>) -> io::Result<()> {
        file::punch(&self.file, range)
    }

    /// Gives memory to the segments that should have it, and takes it from those that should not.
    pub(super) fn match_file_to_segments(&self) -> Result<()> {
        let (held, absent): (Vec<_>, Vec<_>) =
            self.store.runs().into_iter().partition(|&(_, is_held)| is_held);
        if file::allocated_bytes(&self.file) != self.store.held_bytes() {
            for (range, _) in absent {
                let _ = self.release(range);
            }
        }
        self.store.spread_writers(cpus());
        file::allocate(
            &self.file,
            &self.path,
            &held.into_iter().map(|(range, _)| range).collect::<Vec<_>>(),
        )
    }

    pub(super) fn remove_slow_tier(&self) {
        if let Some(slow) = &self.slow {
            slow.remove(&self.path);
        }
    }

    pub fn slow_tier(&self, access: Access) -> Option<&File> {
        self.slow
            .as_ref()
            .map(|slow| if access == Access::ReadWrite { &slow.writable } else { &slow.read_only })
    }

    pub(super) fn is_in_place(&self) -> bool {
        FileId::is_named(&self.file, &self.path)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    pub fn items(&self) -> i64 {
        self.store.total(Counter::Items).cast_signed().max(0)
    }

    pub(super) fn owner(&self) -> Owner {
        self.presence.owner()
    }

    /// For the calling thread alone.
    pub fn caller(&self) -> Caller {
        let block = self.store.claim_block(self.owner());
        Caller { owner: self.thread_owner(), block, lock_timeout: LOCK_TIMEOUT }
    }

    pub fn thread_owner(&self) -> Owner {
        self.owner().thread(thread_number::current())
    }

    /// Makes sure that no item changes any more. The error names a client that still could.
    pub(super) fn retire(&self) -> Result<(), Owner> {
        let (caller, mut scratch) = (self.caller(), vec![0; SCRATCH_BYTES]);
        self.store.retire();
        let drained = self.store.writer(&caller, &mut scratch).drain(DRAIN_TIMEOUT);
        self.store.release_block(caller.block, caller.owner);
        drained
    }

    /// An identity under which the bookkeeper acts for a client.
    pub fn join_for(&self, info: &ClientInfo) -> Result<Presence, JoinError> {
        self.store.join(info, self.reopen(Access::ReadWrite)?)
    }

    /// A description of the file that shares no locks with any other.
    pub fn reopen(&self, access: Access) -> io::Result<OwnedFd> {
        reopen(&self.file, &self.path, access)
    }
}

impl AsRef<Store> for Heap {
    fn as_ref(&self) -> &Store {
        &self.store
    }
}

pub(super) fn item_bytes(store: &Store) -> usize {
    store.total(Counter::Bytes).cast_signed().max(0) as usize
}

/// Whether the heap can stay as it is under these settings.
pub(super) fn suits(
    store: &Store,
    slow: Option<&SlowFile>,
    spec: &PoolSpec,
    geometry: &Geometry,
) -> bool {
    store.geometry() == geometry
        && slow.zip(spec.slow.as_ref()).is_none_or(|(slow, wanted)| slow.suits(wanted, &spec.path))
}

pub(super) fn ensure_slow_tier_is_current(store: &Store, path: &Path) -> Result<()> {
    ensure!(
        store.slow_tier_is_current(),
        "the slow tier's file is an earlier copy; put the right one back, or delete {path:?} to start empty"
    );
    Ok(())
}

pub(super) fn map(file: &File, slow: Option<&SlowFile>, path: &Path) -> Result<Store> {
    // The description holds no lock, so it can tell who else does.
    let probe = LivenessCheck::new(&file.try_clone()?.into())?;
    Store::map(file, slow.map(|slow| &slow.writable), Access::ReadWrite, Arc::new(probe))
        .with_context(|| format!("cannot map {path:?}"))
}

fn reopen(ours: &File, path: &Path, access: Access) -> io::Result<OwnedFd> {
    let file = file::open(path, access)?;
    if FileId::of(&file)? != FileId::of(ours)? {
        return Err(io::ErrorKind::NotFound.into());
    }
    Ok(file.into())
}
