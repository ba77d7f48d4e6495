//! Who is attached. An entry may be read while it is half filled in.

use std::fmt;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;

use kv_heap::{AnchorKind, NoKeys, Owner, Presence};

use crate::format::ClientEntry;
use crate::log::State;
use crate::{BucketId, SegmentId, Store};

/// What stands between a process's own code and the heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    Ungated = 0,
    Gated = 1,
    Guarded = 2,
    /// The bookkeeper itself.
    Keeper = 3,
    GatedWrites = 4,
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ungated => "ungated",
            Self::Gated => "gated",
            Self::GatedWrites => "gated-writes",
            Self::Guarded => "guarded",
            Self::Keeper => "bookkeeper",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientInfo {
    /// As the bookkeeper sees it, where that is known.
    pub pid: u32,
    pub uid: u32,
    pub protection: Protection,
    /// Why it is ungated, where that is known.
    pub why_ungated: Option<NoKeys>,
    /// Whether it has the client of the 0.1 release inside.
    pub is_legacy: bool,
    /// When it attached, in seconds since 1970.
    pub since: u32,
    /// The program's name, padded with zeros. Any bytes may be in it.
    pub name: [u8; 16],
}

impl ClientInfo {
    /// Of a client that attaches now.
    pub fn new(pid: u32, uid: u32, protection: Protection, name: [u8; 16]) -> Self {
        let since = kv_heap::host::unix_seconds();
        Self { pid, uid, protection, why_ungated: None, is_legacy: false, since, name }
    }

    /// The name with unprintable bytes escaped.
    pub fn printable_name(&self) -> String {
        self.name.split(|&byte| byte == 0).next().unwrap_or_default().escape_ascii().to_string()
    }
}

/// Something that only one client can hold at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    Bucket(BucketId),
    Lane(usize),
    Cleaner(usize),
    Segment(SegmentId),
}

impl fmt::Display for Holding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bucket(id) => write!(f, "bucket {id}"),
            Self::Lane(number) => write!(f, "lane {number}"),
            Self::Cleaner(number) => write!(f, "cleaner seat {number}"),
            Self::Segment(id) => write!(f, "segment {id}"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error("this heap already has its limit of {0} attached clients")]
    Full(usize),
    #[error("cannot lock the heap file: {0}")]
    Io(#[from] io::Error),
}

impl Store {
    /// How a [`Presence`] is kept on this heap's file system.
    pub fn anchor_kind(&self, file: &OwnedFd) -> AnchorKind {
        match self.header.anchors_by_poll.load(Relaxed) {
            0 => AnchorKind::guess_for(file),
            _ => AnchorKind::Poll,
        }
    }

    pub fn set_anchor_kind(&self, kind: AnchorKind) {
        self.header.anchors_by_poll.store((kind == AnchorKind::Poll).into(), Relaxed);
    }

    /// Gives this process an identity. `file` is a fresh, writable description of the heap file.
    pub fn join(&self, info: &ClientInfo, file: OwnedFd) -> Result<Presence, JoinError> {
        let (owner, kind) = (self.enrol(info, &file)?, self.anchor_kind(&file));
        Ok(Presence::hold(file, owner, kind, self.liveness())?)
    }

    /// The part of [`Store::join`] that touches the heap. It allocates nothing.
    pub fn enrol(&self, info: &ClientInfo, file: &OwnedFd) -> Result<Owner, JoinError> {
        for _ in 0..self.clients.len() {
            let serial = self.header.last_owner.fetch_add(1, Relaxed).wrapping_add(1);
            let owner = match Owner::from_bits(serial) {
                Some(legacy) if info.is_legacy => legacy,
                _ => Owner::newer(serial),
            };
            let entry = self.entry_of(owner);
            let seen = entry.owner.load(Relaxed);
            if Owner::from_bits(seen).is_some_and(|last| !self.liveness.is_dead(last)) {
                continue;
            }
            if Presence::try_lock(file, owner)?
                && entry.owner.compare_exchange(seen, owner.bits(), Relaxed, Relaxed).is_ok()
            {
                // The 0.1 release takes any number that it does not know for ungated.
                let reason = info.why_ungated.map_or(0, |reason| (reason as u32) << 8);
                entry.pid.store(info.pid, Relaxed);
                entry.uid.store(info.uid, Relaxed);
                entry.protection.store(info.protection as u32 | reason, Relaxed);
                entry.since.store(info.since, Relaxed);
                for (word, bytes) in entry.name.iter().zip(info.name.as_chunks().0) {
                    word.store(u64::from_le_bytes(*bytes), Relaxed);
                }
                return Ok(owner);
            }
        }
        Err(JoinError::Full(self.clients.len()))
    }

    /// A courtesy that saves others from asking the kernel. Dying does as well.
    pub fn leave(&self, owner: Owner) {
        self.release_blocks(owner);
        let _ = self.entry_of(owner).owner.compare_exchange(owner.bits(), 0, Relaxed, Relaxed);
    }

    pub fn client(&self, owner: Owner) -> Option<ClientInfo> {
        let entry = self.entry_of(owner);
        let mut name = [0; 16];
        for (bytes, word) in name.as_chunks_mut().0.iter_mut().zip(&entry.name) {
            *bytes = word.load(Relaxed).to_le_bytes();
        }
        let info = ClientInfo {
            pid: entry.pid.load(Relaxed),
            uid: entry.uid.load(Relaxed),
            protection: match entry.protection.load(Relaxed) {
                1 => Protection::Gated,
                2 => Protection::Guarded,
                3 => Protection::Keeper,
                4 => Protection::GatedWrites,
                _ => Protection::Ungated,
            },
            why_ungated: NoKeys::from_number(entry.protection.load(Relaxed) >> 8),
            is_legacy: owner.is_legacy(),
            since: entry.since.load(Relaxed),
            name,
        };
        (entry.owner.load(Relaxed) == owner.bits()).then_some(info)
    }

    /// Every client that is not known to be dead.
    pub fn clients(&self) -> impl Iterator<Item = (Owner, ClientInfo)> {
        self.clients
            .iter()
            .filter_map(|entry| Owner::from_bits(entry.owner.load(Relaxed)))
            .filter(|&owner| !self.liveness.is_dead(owner))
            .filter_map(|owner| Some((owner, self.client(owner)?)))
    }

    /// Whether a living process has the 0.1 release inside, and can write to the heap itself.
    pub(crate) fn has_legacy_writers(&self) -> bool {
        let writes =
            |owner| self.client(owner).is_some_and(|info| info.protection != Protection::Guarded);
        let owners =
            self.clients.iter().filter_map(|entry| Owner::from_bits(entry.owner.load(Relaxed)));
        owners
            .filter(|owner| owner.is_legacy())
            .any(|owner| writes(owner) && !self.liveness.is_dead(owner))
    }

    /// What is held at about this moment, by the living and the dead.
    pub fn holdings(&self) -> impl Iterator<Item = (Owner, Holding)> {
        let buckets = self
            .bucket_ids()
            .filter_map(|id| Some((self.index.lock(id).holder()?, Holding::Bucket(id))));
        let lanes = self.log.lane_holders().map(|(number, owner)| (owner, Holding::Lane(number)));
        let cleaners = (self.cleaners.locks().enumerate())
            .filter_map(|(number, lock)| Some((lock.holder()?, Holding::Cleaner(number))));
        let segments = self.log.segment_ids().filter_map(|id| match self.log.segment(id).state() {
            State::Claimed(owner) => Some((owner, Holding::Segment(id))),
            _ => None,
        });
        buckets
            .chain(lanes)
            .chain(cleaners)
            .chain(segments)
            .map(|(owner, held)| (owner.process(), held))
    }

    fn entry_of(&self, owner: Owner) -> &ClientEntry {
        &self.clients[owner.serial() as usize % self.clients.len()]
    }
}
