//! Making sure that a stopped process cannot commit when it wakes.
//!
//! A process may be stopped one instruction before its exchange. By then it has announced the word
//! and the value that it expects. Two things make that exchange fail:
//!
//! 1. Whoever goes on without it first *spoils* the intent, by giving the word another value that
//!    means the same.
//! 2. The expected value does not come back. Empty slots and ghosts never repeat. An offset could,
//!    so the segments of the record and of the table are *pinned*: they are not reused while the
//!    intent stands and its announcer lives.

use std::sync::atomic::AtomicU64;

use kv_heap::{Intent, Owner};

use super::{Committer, LockedBucket, Obstacle, SlotAccess};
use crate::Store;
use crate::crash::{self, Point};
use crate::error::MAX_ATTEMPTS;
use crate::format::LINE_BYTES;
use crate::index::{BucketId, Place, Slot, Table};
use crate::log::{Appender, Destination, SegmentId, Stream};

const BUCKET_SHIFT: u32 = 40;

/// A copy of an intent.
#[derive(Clone, Copy)]
struct Announced {
    owner: Owner,
    bucket: BucketId,
    /// Of the word.
    offset: usize,
    expected: Slot,
}

impl Announced {
    fn is_about_summary(&self) -> bool {
        self.offset.is_multiple_of(LINE_BYTES)
    }
}

impl Store {
    /// How an intent names a word.
    #[inline(always)]
    pub(super) fn target_of(&self, bucket: BucketId, word: &AtomicU64) -> u64 {
        (bucket.index() as u64) << BUCKET_SHIFT | (self.heap.range_of(word).start / 8) as u64
    }

    fn announced(&self, (owner, intent): (Owner, &Intent)) -> Option<Announced> {
        let (target, expected) = intent.read()?;
        let bucket = self.index.bucket_of(target >> BUCKET_SHIFT);
        let offset = (target % (1 << BUCKET_SHIFT)) as usize * 8;
        Some(Announced { owner, bucket, offset, expected: Slot(expected) })
    }

    fn writers_intents(&self) -> impl Iterator<Item = Announced> {
        Intent::before_reading();
        self.log.intents().filter_map(|intent| self.announced(intent))
    }

    fn cleaners_intents(&self) -> impl Iterator<Item = Announced> {
        Intent::before_reading();
        self.cleaners.intents().filter_map(|intent| self.announced(intent))
    }

    /// Whether a living process has announced a change that reusing the segment could confuse.
    pub(crate) fn is_pinned(&self, id: SegmentId) -> bool {
        let is_inside = |offset| self.log.segment_of(offset) == id;
        let pins = |intent: &Announced| {
            let has_record = !intent.is_about_summary() && intent.expected.is_live();
            is_inside(intent.offset) || has_record && is_inside(intent.expected.offset())
        };
        let mut pinning = self.writers_intents().chain(self.cleaners_intents()).filter(pins);
        pinning.any(|intent| !self.liveness.is_dead(intent.owner))
    }

    /// Whether it is safe to take a lock from this holder, who can announce nothing more. A 0.1
    /// client could bring an expected value back: it knows no pins, and it empties slots to zero.
    /// It could also freeze a table with the holder's tag still on it.
    pub(super) fn can_fence(&self, holder: Owner, bucket: BucketId) -> bool {
        let is_about_to_commit = self.writers_intents().any(|intent| intent.owner == holder)
            || self.index.descriptor(bucket).has_been_frozen();
        !(is_about_to_commit && self.has_legacy_writers())
    }
}

impl Committer<'_> {
    /// The buckets in which cleaners have announced a change.
    pub fn buckets_with_cleaners(&self) -> impl Iterator<Item = BucketId> {
        self.store.cleaners_intents().map(|intent| intent.bucket)
    }

    /// Ends every change that has been begun in the bucket. False if one cannot be ended yet.
    pub fn fence_bucket(&self, id: BucketId) -> bool {
        self.try_bucket(id).is_some_and(|bucket| bucket.fence_cleaners().is_ok())
    }
}

impl<'a> LockedBucket<'a> {
    /// Spoils the intents of the bucket's earlier holders.
    pub(super) fn fence_writers(&self) -> Result<(), Obstacle> {
        self.spoil_all(self.commit.store.writers_intents())
    }

    /// Spoils the intents of cleaners. They may make new ones, unless the table is frozen.
    pub(super) fn fence_cleaners(&self) -> Result<(), Obstacle> {
        self.spoil_all(self.commit.store.cleaners_intents())
    }

    fn spoil_all(&self, intents: impl Iterator<Item = Announced>) -> Result<(), Obstacle> {
        let liveness = self.commit.store.liveness();
        let mut ours = intents.filter(|intent| intent.bucket == self.id);
        ours.try_for_each(
            |intent| if liveness.is_dead(intent.owner) { Ok(()) } else { self.spoil(intent) },
        )
    }

    fn spoil(&self, intent: Announced) -> Result<(), Obstacle> {
        for _ in 0..MAX_ATTEMPTS {
            match self.try_spoil(intent) {
                Err(Obstacle::Raced) => {}
                result => return result,
            }
        }
        Err(Obstacle::Raced)
    }

    fn try_spoil(&self, intent: Announced) -> Result<(), Obstacle> {
        let (commit, store) = (&self.commit, self.commit.store);
        let snapshot = store.log.snapshot();
        // An intent on an earlier table was spoiled before that table was replaced.
        let word = store.index.table(self.id).and_then(|table| table.word_at(intent.offset));
        let Some(place) = word.map(Place::load) else { return Ok(()) };
        if !place.slot.is_same(intent.expected) {
            return Ok(());
        }
        if intent.is_about_summary() {
            // If it is widened already, the intent only widens it further, which harms nobody.
            self.swap(&commit.lock_lane(Destination::ANY)?, place, Table::widened_for_good)?;
        } else if !place.slot.is_live() {
            self.empty(place, snapshot)?;
        } else if let Some(record) = store.log.record_within_limit(place.slot.offset()) {
            let mut lane = self.lane_for_copy(record.offset, record.size())?;
            lane.write_copy_from(record.offset, record.size());
            store.log.confirm(snapshot, record.offset)?;
            self.commit_copy(&mut lane, place, &record)?;
        } else {
            store.log.confirm(snapshot, place.slot.offset())?;
            self.drop_damaged(place, snapshot)?;
        }
        crash::at(Point::IntentSpoiled);
        Ok(())
    }

    /// The copy frees as much as it takes, so it may use the cleaners' reserve.
    fn lane_for_copy(&self, offset: usize, bytes: usize) -> Result<Appender<'a>, Obstacle> {
        let (commit, log) = (&self.commit, &self.commit.store.log);
        let to = Destination { tier: log.tier_at(offset), stream: Stream::Young };
        self.lane_with_room(to, bytes).or_else(|obstacle| {
            if obstacle == Obstacle::Revoked {
                return Err(obstacle);
            }
            let mut lane = commit.lock_lane(Destination { stream: Stream::Main, ..to })?;
            if lane.room() < bytes {
                let fresh = log.claim_free(to.tier, commit.owner, 0).ok_or(obstacle)?;
                commit.open_segment(&mut lane, fresh, None);
            }
            Ok(lane)
        })
    }
}
