//! The structures at fixed places in the heap.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use kv_heap::{
    AliveFlag, Doorbell, Epoch, FreedAt, Intent, Lock, RevocableLock, Waitable, shared_struct,
};

shared_struct! {
    pub(crate) struct Header[256] {
        // The first line is read by every call, and written once per freed segment.
        pub state: AtomicU64,
        pub epoch: Epoch,
        /// `era << 32 | when`. Items whose cas token is below `era << 32` are flushed, and so are
        /// all others from the second `when` on, unless that is zero.
        pub flush: AtomicU64,
        pub max_value_bytes: AtomicU64,
        pub keeper: AliveFlag,
        /// Zero if eviction is off.
        pub evict: AtomicU32,
        pub doorbell: Doorbell,
        /// Tells the latest bookkeeper from all others, on any heap.
        pub keeper_id: AtomicU64,
        /// Whether the heap competes for memory, so that misses are worth timing.
        pub times_misses: AtomicU32,
        /// Until a young segment is this old, reads of its items add no heat.
        pub burst_age: AtomicU32,

        /// How many segments have ever been opened: the clock that ages them.
        pub opened: AtomicU64,
        pub last_owner: AtomicU64,
        pub policy_cursor: AtomicU64,
        /// How many ghosts have ever been made, and for how many more a ghost counts.
        pub ghost_clock: AtomicU64,
        pub ghost_window: AtomicU64,
        /// How many young lanes writers start from, by CPU number.
        pub primary_lanes: AtomicU64,
        /// The millisecond, since 1970, in which a writer last looked for what the dead hold.
        pub recovered_at: AtomicU64,
        /// The same for when a writer that cleans in steps last found nothing worth doing.
        pub idle_at: AtomicU64,

        /// The boot and the file in which the heap was last kept.
        pub boot_id: [AtomicU64; 2],
        pub device: AtomicU64,
        pub inode: AtomicU64,
        pub backup_link: AtomicU64,
        /// Equal to the stamp in the slow tier's file, or one behind it.
        pub slow_stamp: AtomicU64,
        /// How many power cuts it has been through.
        pub outages: AtomicU64,
        /// Whether it was last kept on persistent memory.
        pub was_synchronous: AtomicU64,

        /// See [`Placement`](crate::Placement).
        pub threshold: AtomicU64,
        pub demotes: AtomicU32,
        pub slow_index: AtomicU32,
        /// A hint: how many of the fast tier's segments have no memory.
        pub absent: AtomicU64,
        /// For people to see.
        pub budget: AtomicU64,
        pub gain: AtomicU64,
        /// Not zero if a mapping does not keep a presence on this file system.
        pub anchors_by_poll: AtomicU64,
        /// The millisecond, since 1970, in which the bookkeeper last had no more memory for it.
        pub denied_at: AtomicU64,
        /// Equal to `keeper_id` if clients may attach with no bookkeeper.
        pub standalone_id: AtomicU64,
    }
}

impl Header {
    pub fn boot_id(&self) -> u128 {
        let [low, high] = self.boot_id.each_ref().map(|half| u128::from(half.load(Relaxed)));
        high << 64 | low
    }
}

shared_struct! {
    /// See [`Clock`](crate::Clock).
    pub(crate) struct ClockState[32] {
        /// The state counts only while the header has one of these.
        pub keeper_ids: [AtomicU64; 2],
        /// The heap's millisecond at which the machine booted, or zero if that is unknown.
        pub origin: AtomicU64,
        /// As the bookkeeper last saw it, with a sign.
        pub step: AtomicU32,
        pub unused: AtomicU32,
    }
}

shared_struct! {
    /// The right to append to one open segment.
    pub(crate) struct Lane[64] {
        pub lock: Lock,
        /// A hint: the segment's own state says whose it is.
        pub segment: AtomicU64,
        /// The change that the holder is about to commit.
        pub intent: Intent,
        pub unused: [AtomicU64; 4],
    }
}

shared_struct! {
    /// The right to clean.
    pub(crate) struct CleanerEntry[64] {
        pub lock: Lock,
        /// One more than the bucket whose slots the cleaner may be changing, or zero.
        pub hazard: AtomicU64,
        pub intent: Intent,
        /// A hint: how far the holders have got with a victim, in `clean/steps.rs`.
        pub progress: [AtomicU32; 8],
    }
}

shared_struct! {
    /// A large value whose chunks are being written. All of it is a hint.
    pub(crate) struct UploadEntry[40] {
        /// The microsecond, since 1970, in which it last made progress. Zero if the entry is free.
        pub renewed_at: AtomicU64,
        pub owner: AtomicU64,
        pub key_hash: AtomicU64,
        /// As in its chunks' names.
        pub id: AtomicU64,
        pub bytes: AtomicU64,
    }
}

shared_struct! {
    pub(crate) struct Segment[64] {
        pub state: AtomicU64,
        pub extent: AtomicU64,
        pub freed_at: FreedAt,
        /// `Header::opened` when its contents were young.
        pub born: AtomicU64,
        /// The second from which it is worth scanning for expired items.
        pub due: AtomicU32,
        /// The flush era whose victims it is known to be free of.
        pub era: AtomicU32,
        /// Cleaners leave it alone until this millisecond, after an attempt was blocked.
        pub rest_until: AtomicU64,
        /// `Header::opened` when it was opened.
        pub opened_at: AtomicU64,
        /// `Header::outages` when its dead bytes were last known.
        pub counted_at: AtomicU32,
        pub unused: AtomicU32,
    }
}

shared_struct! {
    /// Describes an owner to people, and shows whether a 0.1 client is attached.
    pub(crate) struct ClientEntry[40] {
        pub owner: AtomicU64,
        pub pid: AtomicU32,
        pub uid: AtomicU32,
        pub protection: AtomicU32,
        pub since: AtomicU32,
        pub name: [AtomicU64; 2],
    }
}

shared_struct! {
    pub(crate) struct JournalHead[192] {
        /// The millisecond, since 1970, of the oldest change that is not on disk, or zero.
        pub since: AtomicU64,
        /// How many bytes of changes may be waiting for the disk.
        pub allowance: AtomicU64,
        /// The `errno` of the last round, if it failed.
        pub fault: AtomicU32,
        pub syncs_always: AtomicU32,
        pub bell: Doorbell,
        pub gap: AtomicU64,
        /// Where the log ended after the last round.
        pub position: AtomicU64,
        /// The `errno` with which syncs fail. libkv 0.1 has only `fault`.
        pub sync_fault: AtomicU32,
        pub unused_hot: [AtomicU32; 3],

        /// The numbers of rounds.
        pub wanted: AtomicU64,
        pub begun: AtomicU64,
        pub done: Waitable,
        pub unused_warm: [AtomicU64; 5],

        pub figures: [AtomicU64; 3],
        pub replicas_behind: AtomicU64,
        /// As `since`, for the replica that is furthest behind.
        pub behind_since: AtomicU64,
        pub unused_cold: [AtomicU64; 3],
    }
}

shared_struct! {
    /// See [`LogMark`](crate::LogMark).
    pub(crate) struct LogMarkWords[48] {
        pub timeline: AtomicU64,
        pub next_timeline: AtomicU64,
        pub position: AtomicU64,
        pub reach: AtomicU64,
        pub second: AtomicU64,
        /// The journal's position when the mark was last set. If that has since become anything but
        /// `position`, a 0.1 bookkeeper has gone on.
        pub witness: AtomicU64,
    }
}

shared_struct! {
    /// The right to add to one ring of the journal. All its figures are totals.
    pub(crate) struct Ring[64] {
        pub lock: Lock,
        pub noted: AtomicU64,
        pub noted_bytes: AtomicU64,
        pub released: AtomicU64,
        pub released_bytes: AtomicU64,
        pub unused: [AtomicU64; 3],
    }
}

shared_struct! {
    /// The right to compute the value of the key with this hash.
    pub(crate) struct LeaseEntry[24] {
        pub owner: AtomicU64,
        pub hash: AtomicU64,
        /// Its last millisecond, since 1970.
        pub until: AtomicU64,
    }
}

shared_struct! {
    pub(crate) struct LeaseSet[256] {
        pub lock: RevocableLock,
        pub entries: [LeaseEntry; 10],
    }
}

shared_struct! {
    /// What eviction has learned: see `clean/balance.rs`. All of it is a hint. Each pair is for the
    /// small queue and the main one.
    pub(crate) struct BalanceState[128] {
        /// Evicted keys that have come back soon, since a cleaner last looked. Writers add to these.
        pub returns: [AtomicU64; 2],
        pub unused_hot: [AtomicU64; 6],

        /// These five are floats.
        pub recent_returns: [AtomicU32; 2],
        pub recent_evictions: [AtomicU32; 2],
        pub lean: AtomicU32,
        /// Not zero if the main queue is to be spared once.
        pub spares_main: AtomicU32,
        /// The count of hits when a cleaner last looked.
        pub hits: AtomicU64,
        /// For how many more items the cache counts as being read.
        pub read_credit: AtomicU64,
        /// One more than the `opened_at` of the segment into which the last eviction reached.
        pub next_to_go: [AtomicU64; 2],
        pub unused: [AtomicU64; 1],
    }
}
