//! Cleaning by a writer that needs room.

use std::time::Duration;

use kv_heap::Snapshot;
use kv_heap::host::{self, Stopwatch};

use super::CleanOutcome;
use super::policy::Need;
use crate::error::MAX_ATTEMPTS;
use crate::{Counter, Error, Store, Tier, Writer};

/// After copying this much for next to no gain, a writer stops sparing hot items.
const FUTILE_BYTES: usize = 32 << 20;
/// How long a cache waits for other cleaners before it evicts without a spare segment.
const STALL: Duration = Duration::from_millis(5);
/// How long a full store waits for a segment that no cleaner is working on. What blocks it may be
/// the writer's own bucket.
const LAST_HOPE: Duration = Duration::from_millis(100);
const PAUSE: Duration = Duration::from_micros(50);

/// What one write has spent on making room.
pub(crate) struct Effort {
    rounds: usize,
    futile_bytes: usize,
    recovered: bool,
    /// When a segment was last seen to be freed, by anyone.
    progress: (Snapshot, Option<Stopwatch>),
}

impl Effort {
    pub fn new(store: &Store) -> Self {
        let progress = (store.header.epoch.snapshot(), None);
        Self { rounds: 0, futile_bytes: 0, recovered: false, progress }
    }

    fn stalled_for(&mut self, store: &Store) -> Duration {
        let epoch = store.header.epoch.snapshot();
        if self.progress.0 != epoch {
            self.progress = (epoch, None);
        }
        self.progress.1.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl Writer<'_> {
    /// One round for a writer that found no free segment. It is called until one is free.
    pub(crate) fn make_room(&self, tier: Tier, effort: &mut Effort) -> Result<(), Error> {
        let (store, geometry) = (self.store, &self.store.geometry);
        effort.rounds += 1;
        if effort.futile_bytes > FUTILE_BYTES + geometry.total_bytes() {
            return Err(Error::OutOfMemory);
        } else if effort.rounds > 100 * MAX_ATTEMPTS {
            return Err(Error::Contended);
        }
        let stalled = effort.stalled_for(store);
        let desperate = effort.futile_bytes > FUTILE_BYTES || stalled > STALL;
        let may_grow = || self.waits && store.may_yet_grow(tier, stalled, self.lock_timeout);
        match self.relieve(tier, if desperate { Need::Desperate } else { Need::Now })? {
            CleanOutcome::Done { moved_bytes } => {
                self.counters.count(Counter::DirectReclaims);
                if moved_bytes > geometry.capacity() / 8 * 7 {
                    effort.futile_bytes += moved_bytes;
                }
            }
            // What is missing may be in the hands of the dead.
            _ if !std::mem::replace(&mut effort.recovered, true) => self.recover_segments(),
            CleanOutcome::Idle { .. } if store.free_segments(tier) > store.reserve(tier) => {}
            CleanOutcome::Idle { .. } if !may_grow() => return Err(Error::OutOfMemory),
            CleanOutcome::Blocked { by: None }
                if stalled > LAST_HOPE && !store.evicts() && !may_grow() =>
            {
                return Err(Error::OutOfMemory);
            }
            CleanOutcome::Blocked { by } if stalled > self.lock_timeout.max(2 * STALL) => {
                return Err(by.map_or(Error::OutOfMemory, |owner| self.timed_out(owner)));
            }
            CleanOutcome::Idle { .. } | CleanOutcome::Blocked { .. } => {
                effort.progress.1.get_or_insert_with(Stopwatch::start);
                effort.recovered = !effort.rounds.is_multiple_of(16);
                host::sleep(PAUSE);
            }
        }
        Ok(())
    }
}
