//! One round of cleaning: choosing a tier, and doing one task in it.

use std::sync::atomic::Ordering::Relaxed;

use kv_heap::{Lock, Owner, host};

use super::pass::Blocked;
use super::policy::{Need, Plan, REST_MILLIS, Task};
use crate::commit::Cleaner;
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
        let store = self.store();
        store.log.tiers().iter().try_fold(CleanOutcome::Idle { until: None }, |outcome, &tier| {
            let short = store.log.free_segments(tier) < store.log.free_target(tier)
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
        let store = self.store();
        if tier == Tier::Slow || need == Need::None || !store.is_tiered() {
            return self.round(tier, need, false);
        }
        let demotes = store.log.demotes() && !(need == Need::Desperate && store.evicts());
        if demotes && store.log.free_segments(Tier::Slow) <= store.log.reserved_segments(Tier::Slow)
        {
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
        let store = self.store();
        let Some(cleaner) = self.commit.become_cleaner()? else {
            return Ok(CleanOutcome::Blocked { by: store.cleaners.locks().find_map(Lock::holder) });
        };
        self.commit.settle_flush()?;
        if need > Need::None {
            store.recount_some_tables();
        }
        let choice = store.choose_task(tier, need, demotes || store.evicts());
        // A newer claimant holds up nothing but its own segment, so there is no point in naming it.
        let blocked =
            CleanOutcome::Blocked { by: choice.claimant.filter(|owner| owner.is_legacy()) };
        Ok(match choice.task {
            Some(Task::Clean(id, plan)) => {
                match self.clean_segment(&cleaner, id, plan, demotes)? {
                    Some(outcome) => outcome,
                    None => self.clean_without_reserve(&cleaner, tier, need)?.unwrap_or(blocked),
                }
            }
            Some(Task::Seal(id, lane)) => {
                self.seal(id, lane);
                CleanOutcome::Done { moved_bytes: 0 }
            }
            None if choice.busy => blocked,
            None => {
                let until = choice.next_due.into_iter().chain(store.flush_state().pending()).min();
                CleanOutcome::Idle { until }
            }
        })
    }

    pub(super) fn seal(&self, id: SegmentId, lane: usize) {
        if !self.commit.try_lane(lane).is_some_and(|lane| lane.seal_early(id)) {
            self.store().rest(id);
        }
    }

    /// A cache has no need of this, since it can drop a whole segment. A waiting writer first gives
    /// other cleaners a moment in which to free one.
    fn clean_without_reserve(
        &self,
        cleaner: &Cleaner<'a>,
        tier: Tier,
        need: Need,
    ) -> Result<Option<CleanOutcome>, Error> {
        let store = self.store();
        if store.evicts() || need == Need::Now || store.log.free_segments(tier) > 0 {
            return Ok(None);
        }
        Ok(self.gather_room(cleaner, tier)?.map(|moved_bytes| CleanOutcome::Done { moved_bytes }))
    }

    /// `None` if it was blocked. Its frame is large, and a client may have little stack.
    #[inline(never)]
    pub(super) fn clean_segment(
        &self,
        cleaner: &Cleaner<'a>,
        id: SegmentId,
        plan: Plan,
        demotes: bool,
    ) -> Result<Option<CleanOutcome>, Error> {
        let demotes = demotes && matches!(plan, Plan::Evict | Plan::Purge);
        if self.store().log.extent(id).is_none() {
            self.regain_spare(cleaner, id);
        }
        if plan != Plan::Scan && self.store().is_pinned(id) {
            self.store().rest(id);
            return Ok(Some(CleanOutcome::Done { moved_bytes: 0 }));
        }
        // Another cleaner was faster, so there is something else to do.
        let Some(mut pass) = self.begin_pass(cleaner, id, plan, demotes) else {
            return Ok(Some(CleanOutcome::Done { moved_bytes: 0 }));
        };
        let result = pass.run();
        let moved_bytes = pass.finish(result.is_ok());
        match result {
            Ok(()) => Ok(Some(CleanOutcome::Done { moved_bytes })),
            Err(Blocked::NoSpare) if plan != Plan::Purge => Ok(None),
            Err(Blocked::Held | Blocked::NoSpare) => {
                self.store().rest(id);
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
            self.log.free_segments(tier)
                <= self.log.reserved_segments(tier).midpoint(self.log.free_target(tier))
        };
        self.log.tiers().iter().any(lags)
    }

    /// Whether a cache has more items than its fast tier can index.
    fn index_crowds_fast_tier(&self) -> bool {
        self.fast_bytes_for_index() > self.held_bytes()
    }

    /// With a smaller fast tier, a cache evicts from its slow one.
    pub(crate) fn fast_bytes_for_index(&self) -> usize {
        if !self.evicts() || self.log.destination_of_tables().tier == Tier::Slow {
            return 0;
        }
        (self.total(Counter::Items).cast_signed().max(0) as usize)
            .saturating_mul(FAST_BYTES_PER_ITEM)
    }

    /// Has cleaners leave the segment alone for a while.
    pub(super) fn rest(&self, id: SegmentId) {
        self.log.segment(id).rest_until.store(host::coarse_millis() + REST_MILLIS, Relaxed);
    }
}
