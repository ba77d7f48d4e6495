//! Repeating an attempt until it succeeds, and clearing away what stopped it. A write waits and
//! cleans only between attempts, and for a bounded time.

use std::time::Duration;

use kv_heap::host::{self, OwnTime};
use kv_heap::{Insistence, Owner};

use super::{Declined, Outcome};
use crate::clean::Effort;
use crate::commit::{Leftovers, LockedBucket, NotLocked, Obstacle};
use crate::error::{MAX_ATTEMPTS, Raced};
use crate::log::Destination;
use crate::{BucketId, Error, Writer};

/// A call gives up once its lock has been taken from it this often.
const MOST_REVOCATIONS: usize = 100;
const PAUSE: Duration = Duration::from_micros(200);
/// Holders of lanes may be healthy and merely waiting for a CPU, so a short timeout does not apply.
const LANE_WAIT: Duration = Duration::from_secs(1);

/// Ends an attempt that has not changed the item.
pub(crate) enum Abort {
    Declined(Declined),
    Obstacle(Obstacle),
    /// The item is to be removed first.
    DamagedItem,
    /// Part of a large value has been written.
    Unfinished,
    Failed(Error),
}

impl From<Declined> for Abort {
    fn from(declined: Declined) -> Self {
        Self::Declined(declined)
    }
}

impl From<Obstacle> for Abort {
    fn from(obstacle: Obstacle) -> Self {
        Self::Obstacle(obstacle)
    }
}

impl From<Raced> for Abort {
    fn from(_: Raced) -> Self {
        Self::Obstacle(Obstacle::Raced)
    }
}

impl From<Error> for Abort {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// How a call treats the other writers of its bucket, and the backup.
#[derive(Clone, Copy)]
pub(crate) struct Manner {
    /// Whether the bucket stays locked between attempts, unless we must wait for others.
    keeps_lock: bool,
    insistence: Insistence,
    /// Whether it may add to the backup.
    pub adds: bool,
}

impl Manner {
    pub const BRIEF: Self = Self { keeps_lock: false, insistence: Insistence::USUAL, adds: true };
    pub const REMOVAL: Self = Self { adds: false, ..Self::BRIEF };
    /// For work that would have to start again if another writer came between.
    pub const UNBROKEN: Self = Self { keeps_lock: true, insistence: Insistence::LONG, adds: true };
}

struct Attempts<'w, 'a> {
    writer: &'w Writer<'a>,
    id: BucketId,
    manner: Manner,
    bucket: Option<LockedBucket<'a>>,
    revocations: usize,
    /// Since the call last made progress.
    struggle: Struggle,
}

#[derive(Default)]
struct Struggle {
    races: usize,
    waited: Option<OwnTime>,
    effort: Option<Effort>,
    /// Why cleaning gave up. One more attempt follows, with whatever room is left.
    no_room: Option<Error>,
    table_cannot_grow: bool,
}

impl<'a> Writer<'a> {
    /// Runs `attempt` under the bucket's lock, until it has succeeded or declined.
    pub(crate) fn with_bucket<T>(
        &self,
        id: BucketId,
        manner: Manner,
        mut attempt: impl FnMut(&LockedBucket<'a>) -> Result<T, Abort>,
    ) -> Outcome<T> {
        let struggle = Struggle::default();
        let mut attempts =
            Attempts { writer: self, id, manner, bucket: None, revocations: 0, struggle };
        loop {
            let bucket = attempts.lock()?;
            match attempt(bucket) {
                Ok(done) => return Ok(Ok(done)),
                // What a writer sees after it has been overtaken may be inconsistent.
                Err(Abort::Declined(_) | Abort::Obstacle(_)) if !bucket.is_held() => {
                    attempts.overcome(Obstacle::Revoked)?
                }
                Err(Abort::Declined(declined)) => return Ok(Err(declined)),
                Err(Abort::Obstacle(obstacle)) => attempts.overcome(obstacle)?,
                Err(Abort::DamagedItem) => attempts.overcome(Obstacle::Raced)?,
                Err(Abort::Unfinished) => attempts.note_progress(),
                Err(Abort::Failed(error)) => return Err(error),
            }
        }
    }
}

impl<'a> Attempts<'_, 'a> {
    #[inline(never)]
    fn lock(&mut self) -> Result<&LockedBucket<'a>, Error> {
        let mut bucket = loop {
            match self.bucket.take() {
                Some(kept) if kept.is_held() => break kept,
                Some(lost) => {
                    drop(lost);
                    self.overcome(Obstacle::Revoked)?;
                }
                None => {}
            }
            match self.writer.commit.lock_bucket(self.id, self.manner.insistence) {
                Ok(bucket) => break bucket,
                Err(NotLocked::Obstacle(obstacle)) => self.overcome(obstacle)?,
                Err(NotLocked::Error(error)) => return Err(error),
            }
        };
        bucket.leftovers = match self.struggle.no_room {
            None => Leftovers::None,
            Some(_) if self.writer.retries.packs_tightly.get() || self.writer.store().evicts() => {
                Leftovers::All
            }
            Some(_) => Leftovers::Spare,
        };
        bucket.accepts_crowding = self.struggle.table_cannot_grow;
        Ok(self.bucket.insert(bucket))
    }

    fn note_progress(&mut self) {
        self.struggle = Struggle::default();
        if !self.manner.keeps_lock {
            (self.bucket, self.revocations) = (None, 0);
            self.manner.insistence = Insistence::USUAL;
        }
    }

    #[inline(never)]
    fn overcome(&mut self, mut obstacle: Obstacle) -> Result<(), Error> {
        let is_growing = obstacle == Obstacle::NoVacancy;
        if is_growing && let Some(bucket) = &self.bucket {
            match bucket.grow_table() {
                Ok(true) => return self.count_race(),
                // It is as large as a table can be, and full.
                Ok(false) if self.struggle.table_cannot_grow => return Err(Error::OutOfMemory),
                Ok(false) => self.struggle.table_cannot_grow = true,
                Err(other) => obstacle = other,
            }
        }
        // A crowded table still serves, so we do not wait for a larger one yet.
        let must_wait = match obstacle {
            Obstacle::NoRoom { .. } => self.struggle.no_room.is_some(),
            other => other == Obstacle::LegacyCleaner,
        };
        if is_growing && must_wait && !std::mem::replace(&mut self.struggle.table_cannot_grow, true)
        {
            return Ok(());
        }
        let is_brief =
            matches!(obstacle, Obstacle::Raced | Obstacle::NoVacancy | Obstacle::NoRoom { .. });
        if !(self.manner.keeps_lock && is_brief) {
            self.bucket = None;
        }
        let (commit, store) = (&self.writer.commit, self.writer.store());
        match obstacle {
            Obstacle::Raced | Obstacle::NoVacancy => self.count_race(),
            Obstacle::Revoked => self.count_revocation(),
            Obstacle::NoRoom { lane, bytes, is_exchange } => {
                self.provide_room(lane.into(), bytes as usize, is_exchange)
            }
            Obstacle::NoLane(_) if commit.recover_lanes(usize::MAX) => self.count_race(),
            Obstacle::NoLane(to) => {
                let mut holders = store.log.lane_holders();
                let holder = holders.find(|&(lane, _)| Destination::of_lane(lane) == to);
                self.wait_for(holder.map(|(_, owner)| owner), commit.lock_timeout().max(LANE_WAIT))
            }
            Obstacle::LegacyCleaner => {
                self.wait_for(store.legacy_cleaner_in(self.id), commit.lock_timeout())
            }
            Obstacle::JournalFull { bytes } => {
                commit.await_journal(bytes)?;
                self.count_race()
            }
            Obstacle::NoTokens => Err(Error::Damaged),
            Obstacle::Retired => Err(Error::Retired),
        }
    }

    fn count_race(&mut self) -> Result<(), Error> {
        self.struggle.races += 1;
        if self.struggle.races > MAX_ATTEMPTS { Err(Error::Contended) } else { Ok(()) }
    }

    /// The next attempt asks for more time.
    fn count_revocation(&mut self) -> Result<(), Error> {
        self.revocations += 1;
        self.manner.insistence = self.manner.insistence.raised();
        if self.revocations > MOST_REVOCATIONS { Err(Error::Contended) } else { Ok(()) }
    }

    fn wait_for(&mut self, holder: Option<Owner>, timeout: Duration) -> Result<(), Error> {
        let Some(holder) = holder else { return self.count_race() };
        if self.struggle.waited.get_or_insert_with(OwnTime::start).tick() > timeout {
            return Err(self.writer.commit.timed_out(holder));
        }
        host::sleep(PAUSE);
        Ok(())
    }

    /// Gives the lane a new segment, or else does one round of cleaning.
    fn provide_room(&mut self, lane: usize, bytes: usize, is_exchange: bool) -> Result<(), Error> {
        let (writer, tier) = (self.writer, Destination::of_lane(lane).tier);
        let Struggle { effort, no_room, .. } = &mut self.struggle;
        // What filled one heap must fit in the next, though it packs a little differently.
        let leave = match no_room {
            Some(_) if writer.retries.packs_tightly.get() => 1,
            _ => writer.store().log.reserved_segments(tier),
        };
        if writer.commit.extend_lane(lane, bytes, leave)? {
            return self.count_race();
        }
        let effort = effort.get_or_insert_with(|| Effort::new(writer.store()));
        match *no_room {
            Some(Error::OutOfMemory) if is_exchange && !writer.store().evicts() => {
                return writer.scrape_room(tier, bytes, effort);
            }
            Some(error) => return Err(error),
            None => {}
        }
        *no_room = writer.make_room(tier, effort).err();
        writer.commit.extend_lane(lane, bytes, leave).map(drop)
    }
}
