//! One round of cleaning: choosing a tier, and doing one task in it.

use std::sync::atomic::Ordering::Relaxed;

use kv_heap::{Owner, host};

use super::pass::{Blocked, Seated};
use super::policy::{Need, Plan, REST_MILLIS, Task};
use crate::log::SegmentId;
use crate::{Counter, Error, Store, Tier, Writer};

/// The fast tier must have this much for each item of either tier. The index takes about half.
const FAST_BYTES_PER_ITEM: usize = 24;

/// What came of one round of cleaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CleanOutcome {
    /// There may be more to do at once.
    Done { moved_bytes: usize },
    /// Others hold what the work needs.
    Blocked { by: Option<Owner> },
    /// Nothing to do until the doorbell rings or this second comes.
    Idle { until: Option<u32> },
}

impl CleanOutcome {
    /// The more pressing of two.
    fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Idle { until: ours }, Self::Idle { until }) => {
                Self::Idle { until: until.into_iter().chain(ours).min() }
            }
            (Self::Idle { .. }, _) | (Self::Blocked { .. }, Self::Done { .. }) => other,
            _ => self,
        }
    }
}

impl<'a> Writer<'a> {
    /// One round of background cleaning in each tier.
    pub fn clean(&self) -> Result<CleanOutcome, Error> {
        let store = self.store;
        store.tiers().iter().try_fold(CleanOutcome::Idle { until: None }, |outcome, &tier| {
            let short = store.free_segments(tier) < store.free_target(tier)
                || tier == Tier::Slow && store.index_crowds_fast_tier();
            Ok(outcome.or(self.relieve(tier, if short { Need::Soon } else { Need::None })?))
        })
    }

    /// One round towards a segment that can be given up. If it is urgent, a cache spares nothing in
    /// its coldest segment.
    pub fn shed(&self, is_urgent: bool) -> Result<CleanOutcome, Error> {
        self.relieve(Tier::Fast, if is_urgent { Need::Desperate } else { Need::Now })
    }

    /// Room in the fast tier may have to be made in the slow one first.
    pub(super) fn relieve(&self, tier: Tier, need: Need) -> Result<CleanOutcome, Error> {
        let store = self.store;
        if tier == Tier::Slow || need == Need::None || !store.is_tiered() {
            return self.round(tier, need, false);
        }
        let demotes = store.demotes() && !(need == Need::Desperate && store.evicts());
        if demotes && store.free_segments(Tier::Slow) <= store.reserve(Tier::Slow) {
            return match self.round(Tier::Slow, need, false)? {
                done @ CleanOutcome::Done { .. } => Ok(done),
                outcome => Ok(outcome.or(self.round(tier, need, false)?)),
            };
        }
        match self.round(tier, need, demotes)? {
            CleanOutcome::Idle { .. } if store.index_crowds_fast_tier() => {
                self.round(Tier::Slow, need, false)
            }
            outcome => Ok(outcome),
        }
    }

    fn round(&self, tier: Tier, need: Need, demotes: bool) -> Result<CleanOutcome, Error> {
        let store = self.store;
        let Some(seated) = self.take_seat()? else {
            return Ok(CleanOutcome::Blocked { by: store.cleaners[0].lock.holder() });
        };
        store.settle_flush()?;
        if need > Need::None {
            store.recount_some_tables();
        }
        let survey = store.survey(tier, need, demotes || store.evicts());
        let blocked = CleanOutcome::Blocked { by: survey.claimant };
        Ok(match survey.task {
            Some(Task::Clean(id, plan)) => {
                self.clean_segment(&seated, id, plan, demotes)?.unwrap_or(blocked)
            }
            Some(Task::Seal(id, lane)) => {
                if !self.try_lane(lane).is_some_and(|lane| lane.seal_early(id)) {
                    store.rest(id);
                }
                CleanOutcome::Done { moved_bytes: 0 }
            }
            None if survey.busy => blocked,
            None => {
                let until = survey.next_due.into_iter().chain(store.flush_state().pending()).min();
                CleanOutcome::Idle { until }
            }
        })
    }

    /// `None` if it was blocked.
    fn clean_segment(
        &self,
        seated: &Seated<'a>,
        id: SegmentId,
        plan: Plan,
        demotes: bool,
    ) -> Result<Option<CleanOutcome>, Error> {
        let demotes = demotes && matches!(plan, Plan::Evict | Plan::Purge);
        if self.store.extent(id).is_none() {
            self.regain_spare(seated, id);
        }
        // Another cleaner was faster, so there is something else to do.
        let Some(mut pass) = self.begin_pass(seated, id, plan, demotes) else {
            return Ok(Some(CleanOutcome::Done { moved_bytes: 0 }));
        };
        let result = pass.run();
        let moved_bytes = pass.finish(result.is_ok());
        match result {
            Ok(()) => Ok(Some(CleanOutcome::Done { moved_bytes })),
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
        let lags = |&tier: &Tier| {
            self.free_segments(tier) <= self.reserve(tier).midpoint(self.free_target(tier))
        };
        self.tiers().iter().any(lags)
    }

    /// Whether a cache has more items than its fast tier can index.
    fn index_crowds_fast_tier(&self) -> bool {
        self.evicts()
            && self.tier_for_tables() == Tier::Fast
            && self.total(Counter::Items) as i64 > (self.held_bytes() / FAST_BYTES_PER_ITEM) as i64
    }

    fn rest(&self, id: SegmentId) {
        self.segment(id).rest_until.store(host::coarse_millis() + REST_MILLIS, Relaxed);
    }
}
