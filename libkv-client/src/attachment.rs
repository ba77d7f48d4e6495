//! A process's hold on a heap, and how it is renewed after a fork or a replacement.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use kv_control::{Admission, Folder, Greeting, Role, request_admission};
use kv_gate::{Gate, Protected};
use kv_heap::host::{self, Stopwatch};
use kv_heap::{Access, FileId, ForkMark, ForkWatch, LivenessCheck, NoKeys, Presence};
use kv_store::{ClientInfo, Protection, Store};

use crate::newest::Newest;
use crate::standalone::{self, Entry, Temporary};
use crate::{Error, Options, Result};

/// A busy forker must not keep us from attaching, so the last attempt takes the risk.
const FORK_RETRIES: usize = 20;
/// Between two looks at a folder in which others are making changes.
const PAUSE: Duration = Duration::from_millis(2);

/// What stays the same for a client's whole life.
pub(crate) struct Origin {
    pub options: Options,
    pub folder: Folder,
    /// Of the pool's heap in it.
    pub path: PathBuf,
    /// If present, it stands in for the folder.
    pub temporary: Option<Temporary>,
    pub gate: Gate,
    pub no_keys: Option<NoKeys>,
}

/// A mapped heap. A forked child shares it with its parent.
pub(crate) struct Heap {
    pub store: Store,
    pub gate: Gate,
    pub role: Role,
    /// With the ticket that we were given.
    pub greeting: Greeting,
    pub liveness: Arc<LivenessCheck>,
    /// Whether the bookkeeper sees our process ids as we do.
    same_pids: bool,
    /// The tick in which the file was last seen to be in place.
    checked_at: AtomicU64,
    _protected: Protected,
}

pub(crate) struct Attachment {
    pub heap: Arc<Heap>,
    pub fork: ForkMark,
    /// Needed for direct writes.
    pub presence: Option<Presence>,
}

/// Where a client's threads get their attachment.
pub(crate) struct Source {
    pub origin: Origin,
    pub newest: Newest<Attachment>,
}

impl Source {
    /// The newest attachment if it `serves`, or else a new one. Threads may race, and one wins.
    pub fn renew(
        &self,
        serves: impl Fn(&Attachment) -> bool,
        attach: impl FnOnce() -> Result<Attachment>,
    ) -> Result<Arc<Attachment>> {
        let seen = self.newest.get();
        if serves(&seen) {
            return Ok(seen);
        }
        self.newest.replace(&seen, attach()?);
        Ok(self.newest.get())
    }
}

impl Origin {
    pub fn attach(&self, greeting: &Greeting) -> Result<Attachment> {
        undisturbed_by_fork(|| {
            let admission = self.admission(greeting)?;
            let liveness = Arc::new(LivenessCheck::new(&admission.probe)?);
            let store = self.map(&admission, liveness.clone())?;
            let heap = self.protect(store, liveness, &admission, greeting)?;
            self.join(heap, admission.presence, admission.pid)
        })
    }

    fn map(&self, admission: &Admission, liveness: Arc<LivenessCheck>) -> Result<Box<Store>> {
        let access =
            if admission.role == Role::Direct { Access::ReadWrite } else { Access::ReadOnly };
        Store::map_boxed(&admission.heap, admission.slow.as_ref(), access, liveness)
            .map_err(|error| Error::unreadable(&self.folder, error))
    }

    /// A store is large, and the thread's stack may be tiny. So this has a frame of its own.
    #[inline(never)]
    fn protect(
        &self,
        store: Box<Store>,
        liveness: Arc<LivenessCheck>,
        admission: &Admission,
        greeting: &Greeting,
    ) -> Result<Arc<Heap>> {
        Ok(Arc::new(Heap {
            _protected: self.gate.protect(store.mapping())?,
            greeting: Greeting { ticket: admission.ticket, ..greeting.clone() },
            checked_at: AtomicU64::new(0),
            same_pids: admission.pid == std::process::id(),
            gate: self.gate,
            role: admission.role,
            store: *store,
            liveness,
        }))
    }

    /// Gives a forked child an identity of its own, without the bookkeeper if it can.
    pub fn rejoin(&self, heap: &Arc<Heap>) -> Result<Attachment> {
        if heap.role != Role::Direct {
            return self.join(heap.clone(), None, 0);
        }
        undisturbed_by_fork(|| {
            if let Some(file) = self.open(heap, Access::ReadWrite).filter(|_| heap.same_pids) {
                return self.join(heap.clone(), Some(file), std::process::id());
            }
            match self.admission(&heap.greeting) {
                Ok(Admission { presence: Some(file), pid, .. }) if heap.is_in(&file) => {
                    self.join(heap.clone(), Some(file), pid)
                }
                Ok(_) => self.attach(&heap.greeting),
                Err(error) => {
                    let file = self.open(heap, Access::ReadWrite).ok_or(error)?;
                    self.join(heap.clone(), Some(file), std::process::id())
                }
            }
        })
    }

    /// Replaces the descriptor through which we ask who is alive, if the program has closed it.
    pub fn restore_liveness_check(&self, heap: &Heap) -> Result<()> {
        if heap.liveness.is_lost() {
            let from_bookkeeper =
                || self.admission(&heap.greeting).map(|admission| admission.probe);
            heap.liveness
                .restore(&self.open(heap, Access::ReadOnly).map_or_else(from_bookkeeper, Ok)?)?;
        }
        Ok(())
    }

    /// Whether the heap's name now means another file, or the file has no name at all.
    pub fn is_replaced(&self, heap: &Heap) -> bool {
        if self.temporary.is_some() {
            return false;
        }
        match FileId::at(&self.path) {
            Ok(named) => named != heap.liveness.file_id(),
            Err(_) => heap.liveness.file_is_deleted() == Some(true),
        }
    }

    /// With no bookkeeper to tell us that the heap has been replaced, we look for ourselves, once a tick.
    pub fn check_in_place(&self, heap: &Heap) -> bool {
        let now = host::coarse_millis();
        if now != heap.checked_at.load(Relaxed) && self.is_replaced(heap) {
            return false;
        }
        heap.checked_at.store(now, Relaxed);
        true
    }

    pub fn is_in_place(&self, heap: &Heap) -> bool {
        FileId::at(&self.path).is_ok_and(|id| id == heap.liveness.file_id())
    }

    fn admission(&self, greeting: &Greeting) -> Result<Admission> {
        if let Some(temporary) = &self.temporary {
            return temporary.admission(&self.options);
        }
        let (folder, timeout, mut waited) = (&self.folder, self.options.bookkeeper_timeout, None);
        loop {
            let absence = match request_admission(folder, greeting, timeout) {
                Ok(admission) => return Ok(admission),
                Err(error) => Error::attaching(folder, error),
            };
            if !matches!(absence, Error::NoBookkeeper { .. }) {
                return Err(absence);
            }
            match standalone::enter(folder, &self.options)? {
                Entry::Admitted(admission) => return Ok(admission),
                Entry::Closed => return Err(absence),
                Entry::Busy if waited.get_or_insert_with(Stopwatch::start).elapsed() > timeout => {
                    return Err(Error::Timeout { dir: folder.path().into() });
                }
                Entry::Busy => host::sleep(PAUSE),
            }
        }
    }

    fn open(&self, heap: &Heap, access: Access) -> Option<OwnedFd> {
        let path =
            self.temporary.as_ref().map_or_else(|| Some(self.path.clone()), Temporary::path)?;
        let file = File::options().read(true).write(access == Access::ReadWrite).open(path).ok()?;
        Some(file.into()).filter(|file| heap.is_in(file))
    }

    fn join(&self, heap: Arc<Heap>, file: Option<OwnedFd>, pid: u32) -> Result<Attachment> {
        let join = |file: OwnedFd| {
            self.restore_liveness_check(&heap)?;
            let protection = match self.gate {
                gate if gate.lets_reads_through() => Protection::GatedWrites,
                gate if gate.has_keys() => Protection::Gated,
                _ => Protection::Ungated,
            };
            let uid = rustix::process::geteuid().as_raw();
            let info = ClientInfo::new(pid, uid, protection, heap.greeting.name);
            let (store, info) = (&heap.store, ClientInfo { why_ungated: self.no_keys, ..info });
            let (owner, kind) =
                self.gate.pass(|_| (store.enrol(&info, &file), store.anchor_kind(&file)));
            let owner = owner.map_err(|error| Error::unusable(&self.folder, error))?;
            Presence::hold(file, owner, kind, store.liveness())
                .map_err(|error| Error::holding(&self.folder, error))
        };
        Ok(Attachment { fork: ForkMark::new()?, presence: file.map(join).transpose()?, heap })
    }
}

fn undisturbed_by_fork(attach: impl Fn() -> Result<Attachment>) -> Result<Attachment> {
    for _ in 0..FORK_RETRIES {
        let watch = ForkWatch::start();
        let attachment = attach()?;
        if !watch.saw_fork() {
            return Ok(attachment);
        }
    }
    attach()
}

impl Heap {
    /// For a heap that is not [watched](is_watched): whether we have looked for ourselves in this tick.
    #[cold]
    #[inline(never)]
    pub fn is_just_checked(&self) -> bool {
        !self.store.is_retired() && self.checked_at.load(Relaxed) == host::coarse_millis()
    }

    /// Whether a call may use it with no further check.
    #[inline(always)]
    pub fn is_current(&self) -> bool {
        is_watched(&self.store) || self.is_just_checked()
    }

    fn is_in(&self, file: &OwnedFd) -> bool {
        FileId::of(file).is_ok_and(|id| id == self.liveness.file_id())
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        if let Some(presence) = self.presence.as_ref().filter(|_| !self.fork.is_inherited()) {
            self.heap.gate.pass(|_| self.heap.store.leave(presence.owner()));
        }
    }
}

/// Whether a bookkeeper would have told us if the heap had been replaced, and has not.
#[inline(always)]
pub(crate) fn is_watched(store: &Store) -> bool {
    store.keeper().is_raised() && !store.is_retired()
}
