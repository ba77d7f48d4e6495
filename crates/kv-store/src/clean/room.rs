//! Rounds of cleaning: for a writer that needs room, and for the bookkeeper.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use kv_heap::{Owner, Snapshot, host};

use super::pass::{Blocked, Seated};
use super::survey::{Need, Plan, REST_MILLIS, Task};
use crate::error::MAX_ATTEMPTS;
use crate::log::SegmentId;
use crate::{Counter, Error, Store, Writer};

/// After copying this much for next to no gain, a writer stops sparing hot items.
const FUTILE_BYTES: usize = 32 << 20;
/// How long a cache waits for other cleaners before it evicts without a spare segment.
const STALL: Duration = Duration::from_millis(5);
const PAUSE: Duration = Duration::from_micros(50);

/// What came of one round of cleaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chore {
    /// There may be more to do at once.
    Done { moved_bytes: usize },
    /// Others hold what the work needs.
    Blocked { by: Option<Owner> },
    /// Nothing to do until the doorbell rings or this second comes.
    Idle { until: Option<u32> },
}

/// What one write has spent on making room.
pub(crate) struct Effort {
    rounds: usize,
    futile_bytes: usize,
    recovered: bool,
    /// When a segment was last seen to be freed, by anyone.
    progress: (Snapshot, Option<Instant>),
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

impl<'a> Writer<'a> {
    /// One round of background cleaning.
    pub fn clean(&self) -> Result<Chore, Error> {
        let short = self.store.free_segments() < self.store.geometry.free_target();
        self.round(if short { Need::Soon } else { Need::None })
    }

    /// One round for a writer that found no free segment. It is called until one is free.
    pub(crate) fn make_room(&self, effort: &mut Effort) -> Result<(), Error> {
        let geometry = &self.store.geometry;
        effort.rounds += 1;
        if effort.futile_bytes > FUTILE_BYTES + geometry.heap_bytes {
            return Err(Error::OutOfMemory);
        } else if effort.rounds > 100 * MAX_ATTEMPTS {
            return Err(Error::Contended);
        }
        let stalled = effort.stalled_for(self.store);
        let desperate = effort.futile_bytes > FUTILE_BYTES || stalled > STALL;
        match self.round(if desperate { Need::Desperate } else { Need::Now })? {
            Chore::Done { moved_bytes } => {
                self.tally.count(Counter::DirectReclaims);
                if moved_bytes > geometry.capacity() / 8 * 7 {
                    effort.futile_bytes += moved_bytes;
                }
            }
            // What is missing may be in the hands of the dead.
            _ if !std::mem::replace(&mut effort.recovered, true) => self.recover_segments(),
            Chore::Idle { .. } if self.store.free_segments() > geometry.reserve() => {}
            Chore::Idle { .. } => return Err(Error::OutOfMemory),
            Chore::Blocked { by } if stalled > self.patience.max(2 * STALL) => {
                return Err(by.map_or(Error::OutOfMemory, |owner| self.timed_out(owner)));
            }
            Chore::Blocked { .. } => {
                effort.progress.1.get_or_insert_with(Instant::now);
                effort.recovered = !effort.rounds.is_multiple_of(16);
                std::thread::sleep(PAUSE);
            }
        }
        Ok(())
    }

    fn round(&self, need: Need) -> Result<Chore, Error> {
        let store = self.store;
        let Some(seated) = self.take_seat()? else {
            return Ok(Chore::Blocked { by: store.seats[0].lock.holder() });
        };
        store.settle_flush()?;
        if need > Need::None {
            store.recount_some_tables();
        }
        let survey = store.survey(need);
        let blocked = Chore::Blocked { by: survey.claimant };
        Ok(match survey.task {
            Some(Task::Clean(id, plan)) => {
                self.clean_segment(&seated, id, plan)?.unwrap_or(blocked)
            }
            Some(Task::Seal(id, lane)) => {
                if !self.try_lane(lane).is_some_and(|lane| lane.seal_early(id)) {
                    store.rest(id);
                }
                Chore::Done { moved_bytes: 0 }
            }
            None if survey.busy => blocked,
            None => {
                let until = survey.next_due.into_iter().chain(store.flush_state().pending()).min();
                Chore::Idle { until }
            }
        })
    }

    /// `None` if it was blocked.
    fn clean_segment(
        &self,
        seated: &Seated<'a>,
        id: SegmentId,
        plan: Plan,
    ) -> Result<Option<Chore>, Error> {
        // Another cleaner was faster, so there is something else to do.
        let Some(mut pass) = self.begin_pass(seated, id, plan) else {
            return Ok(Some(Chore::Done { moved_bytes: 0 }));
        };
        let result = pass.run();
        let moved_bytes = pass.finish(result.is_ok());
        match result {
            Ok(()) => Ok(Some(Chore::Done { moved_bytes })),
            Err(Blocked::NoSpare) if plan != Plan::Purge => Ok(None),
            Err(Blocked::Held | Blocked::NoSpare) => {
                self.store.rest(id);
                Ok(None)
            }
            Err(Blocked::Failed(error)) => Err(error),
        }
    }
}

impl Store {
    /// Whether writers are about to run out of free segments.
    pub fn cleaning_lags(&self) -> bool {
        self.free_segments() <= self.geometry.reserve().midpoint(self.geometry.free_target())
    }

    fn rest(&self, id: SegmentId) {
        self.segment(id).rest_until.store(host::coarse_millis() + REST_MILLIS, Relaxed);
    }
}
