//! Cleaning by a writer that needs room.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use kv_heap::Snapshot;
use kv_heap::host::{self, Stopwatch};

use super::CleanOutcome;
use super::policy::Need;
use crate::commit::{Failure, LockedBucket};
use crate::error::MAX_ATTEMPTS;
use crate::{Counter, Error, Store, Tier, Writer};

/// After copying this much for next to no gain, a writer stops sparing hot items.
const FUTILE_BYTES: usize = 32 << 20;
/// How long a cache waits for other cleaners before it evicts without a spare segment.
const STALL: Duration = Duration::from_millis(5);
/// How long a full store waits for a segment that no cleaner is working on. What blocks it may be
/// the writer's own bucket.
const LAST_HOPE: Duration = Duration::from_millis(100);
/// How long the bookkeeper may take to notice that a heap needs a larger budget.
const NOTICE: Duration = Duration::from_millis(80);
const PAUSE: Duration = Duration::from_micros(50);

/// What one write has spent on making room.
pub(crate) struct Effort {
    rounds: usize,
    futile_bytes: usize,
    recovered: bool,
    /// When a segment was last seen to be freed, by anyone.
    progress: (Snapshot, Option<Stopwatch>),
    /// Why cleaning gave up, if it has.
    failure: Option<Error>,
}

impl Effort {
    fn new(store: &Store) -> Self {
        let progress = (store.log.snapshot(), None);
        Self { rounds: 0, futile_bytes: 0, recovered: false, progress, failure: None }
    }

    #[inline]
    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    fn stalled_for(&mut self, store: &Store) -> Duration {
        let epoch = store.log.snapshot();
        if self.progress.0 != epoch {
            self.progress = (epoch, None);
        }
        self.progress.1.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl Writer<'_> {
    /// For a writer that found no room. It is to try again afterwards, and to pass the same `effort`
    /// next time. Once cleaning [has failed](Effort::has_failed), one more attempt is left.
    #[cold]
    pub(crate) fn make_room(&self, tier: Tier, effort: &mut Option<Effort>) -> Result<(), Error> {
        let effort = effort.get_or_insert_with(|| Effort::new(self.store()));
        if let Some(error) = effort.failure {
            return Err(error);
        }
        effort.failure = self.clean_for_room(tier, effort).err();
        Ok(())
    }

    /// Cleans as often as `step` needs it, while the bucket stays locked.
    pub(crate) fn making_room<T>(
        &self,
        bucket: &LockedBucket<'_, '_>,
        step: impl Fn() -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let mut effort = None;
        loop {
            bucket.set_last_resort(effort.as_ref().is_some_and(Effort::has_failed));
            match step() {
                Err(Failure::NoRoom(tier)) => self.make_room(tier, &mut effort)?,
                result => return result,
            }
        }
    }

    fn clean_for_room(&self, tier: Tier, effort: &mut Effort) -> Result<(), Error> {
        let (store, geometry) = (self.store(), &self.store().geometry);
        effort.rounds += 1;
        if effort.futile_bytes > FUTILE_BYTES + geometry.total_bytes() {
            return Err(Error::OutOfMemory);
        } else if effort.rounds > 100 * MAX_ATTEMPTS {
            return Err(Error::Contended);
        }
        let stalled = effort.stalled_for(store);
        let desperate = effort.futile_bytes > FUTILE_BYTES || stalled > STALL;
        let may_grow = || self.may_yet_grow(tier, stalled);
        match self.relieve(tier, if desperate { Need::Desperate } else { Need::Now })? {
            CleanOutcome::Done { moved_bytes } => {
                self.counters().count(Counter::DirectReclaims);
                if moved_bytes > geometry.capacity() / 8 * 7 {
                    effort.futile_bytes += moved_bytes;
                }
            }
            // What is missing may be in the hands of the dead.
            _ if !std::mem::replace(&mut effort.recovered, true) => self.recover_segments(),
            CleanOutcome::Idle { .. }
                if store.log.free_segments(tier) > store.log.reserved_segments(tier) => {}
            CleanOutcome::Idle { .. } if !may_grow() => return Err(Error::OutOfMemory),
            CleanOutcome::Blocked { by: None }
                if stalled > LAST_HOPE && !store.evicts() && !may_grow() =>
            {
                return Err(Error::OutOfMemory);
            }
            CleanOutcome::Blocked { by } if stalled > self.commit.lock_timeout().max(2 * STALL) => {
                return Err(by.map_or(Error::OutOfMemory, |owner| self.commit.timed_out(owner)));
            }
            CleanOutcome::Idle { .. } | CleanOutcome::Blocked { .. } => {
                effort.progress.1.get_or_insert_with(Stopwatch::start);
                effort.recovered = !effort.rounds.is_multiple_of(16);
                host::sleep(PAUSE);
            }
        }
        Ok(())
    }

    /// Whether a writer that has `waited` for a full heap to grow should go on waiting.
    fn may_yet_grow(&self, tier: Tier, waited: Duration) -> bool {
        let (store, timeout) = (self.store(), self.commit.lock_timeout());
        let next = store.held_bytes() + store.geometry.segment_bytes();
        let is_granted = next as u64 <= store.header.budget.load(Relaxed);
        self.commit.waits()
            && tier == Tier::Fast
            && store.keeper().is_raised()
            && next <= store.geometry.heap_bytes
            && waited < if is_granted { timeout } else { NOTICE.min(timeout) }
    }
}
