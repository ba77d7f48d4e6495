//! Locking a bucket, and tidying up after a holder that died or was overtaken.

use std::time::Duration;

use kv_heap::{Insistence, Owner, Predecessor, Refusal, RevocableLock, Taken, Waiter};

use super::{Committer, LockedBucket, Obstacle};
use crate::crash::{self, Point};
use crate::index::BucketId;
use crate::{Counter, Error};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NotLocked {
    /// It kept us from fencing the last holder.
    Obstacle(Obstacle),
    Error(Error),
}

impl<'a> Committer<'a> {
    /// The usual case: the lock is free, and the heap takes writes.
    #[inline(always)]
    pub fn lock_bucket_at_once(&self, id: BucketId) -> Option<LockedBucket<'a>> {
        let bucket = LockedBucket::new(*self, id, self.store.index.lock(id).try_lock(self.owner)?);
        crash::at(Point::BucketLocked);
        self.store.is_in_use().then_some(bucket)
    }

    /// Takes the lock from a holder that keeps it too long, unless that is a 0.1 client.
    pub fn lock_bucket(
        &self,
        id: BucketId,
        insistence: Insistence,
    ) -> Result<LockedBucket<'a>, NotLocked> {
        let taken = self.take_bucket(id, insistence, self.time_to_wait());
        let taken = taken.map_err(|refusal| NotLocked::Error(self.refused(refusal)))?;
        if let Err(error) = self.store.ensure_writable() {
            if taken.from != Predecessor::None {
                taken.hold.leave_unfinished();
            }
            return Err(NotLocked::Error(error));
        }
        let bucket = self.tidied(id, taken).map_err(NotLocked::Obstacle)?;
        crash::at(Point::BucketLocked);
        Ok(bucket)
    }

    /// For a cleaner, which may hold a bucket already, and so never waits for a 0.1 client.
    pub fn try_bucket(&self, id: BucketId) -> Option<LockedBucket<'a>> {
        if self.store.index.lock(id).holder() == Some(self.owner) {
            return None;
        }
        let taken = self.take_bucket(id, Insistence::LONG, Duration::ZERO).ok()?;
        self.tidied(id, taken).ok()
    }

    /// For a lock that guards only hints, so that its last holder needs no fence.
    pub fn lock_hints<'l>(&self, lock: &'l RevocableLock) -> Result<Taken<'l>, Error> {
        self.take(lock, Insistence::USUAL, self.time_to_wait(), &|_| true)
            .map_err(|refusal| self.refused(refusal))
    }

    fn time_to_wait(&self) -> Duration {
        if self.waits { self.lock_timeout } else { Duration::ZERO }
    }

    fn take_bucket(
        &self,
        id: BucketId,
        insistence: Insistence,
        timeout: Duration,
    ) -> Result<Taken<'a>, Refusal> {
        let can_fence = |holder| self.store.can_fence(holder, id);
        self.take(self.store.index.lock(id), insistence, timeout, &can_fence)
    }

    fn take<'l>(
        &self,
        lock: &'l RevocableLock,
        insistence: Insistence,
        timeout: Duration,
        may_take: &dyn Fn(Owner) -> bool,
    ) -> Result<Taken<'l>, Refusal> {
        let (owner, liveness) = (self.owner, self.store.liveness());
        lock.lock(&Waiter { owner, insistence, liveness, timeout, may_take })
    }

    fn refused(&self, refusal: Refusal) -> Error {
        match refusal {
            Refusal::HeldBy(holder) => self.timed_out(holder),
            Refusal::Unverifiable(holder) => Error::Unverifiable(holder.process()),
        }
    }

    fn tidied(&self, id: BucketId, taken: Taken<'a>) -> Result<LockedBucket<'a>, Obstacle> {
        let from = taken.from;
        let bucket = LockedBucket::new(*self, id, taken);
        let is_dead = match from {
            Predecessor::None => return Ok(bucket),
            Predecessor::Dead => true,
            Predecessor::Interrupted => false,
            Predecessor::Revoked(holder) => self.store.liveness().is_dead(holder),
        };
        self.counters.count(if is_dead { Counter::Repairs } else { Counter::LockTakeovers });
        crash::at(Point::LockTakenOver);
        if let Err(obstacle) = bucket.tidy_up() {
            bucket.hold.leave_unfinished();
            return Err(obstacle);
        }
        Ok(bucket)
    }
}

impl LockedBucket<'_> {
    /// After the first two steps, no earlier holder can change the bucket any more.
    fn tidy_up(&self) -> Result<(), Obstacle> {
        let store = self.commit.store;
        store.index.unfreeze(self.id);
        self.fence_writers()?;
        store.persist_bucket(self.id);
        match self.remove_orphans() {
            Err(Obstacle::Revoked) => Err(Obstacle::Revoked),
            // Orphans that escape are found when their segment is cleaned.
            _ => Ok(()),
        }
    }
}
