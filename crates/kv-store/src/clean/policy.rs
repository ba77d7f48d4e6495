//! The policy: which segment to clean next, and what to do with its records.

use std::cell::LazyCell;
use std::sync::atomic::Ordering::Relaxed;

use kv_heap::{Owner, host};

use crate::index::Queue;
use crate::log::{Extent, NEVER, SegmentId, State, Stream};
use crate::{Store, Tier};

/// In a larger heap, each choice is made within a window of this many segments.
const WINDOW: usize = 2048;
/// How long a segment is left alone after an attempt on it was blocked.
pub(super) const REST_MILLIS: u64 = 20;
/// While there is room, expired items stay this much longer. Only a get that still finds its item can
/// count in `get_expired`, which tells operators that an expiry is too short.
const EXPIRY_GRACE_SECONDS: u32 = 5;

/// How badly room is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Need {
    None,
    /// Free segments are below their target.
    Soon,
    /// They soon will be, and writers clean in steps, so there may be no time for every scan.
    Steps,
    /// Those steps are falling behind, or scans have been winning little.
    LateSteps,
    /// A writer is waiting.
    Now,
    /// Sparing hot items has not made room.
    Desperate,
    /// A full store needs room for one record, whatever that costs.
    Scraps,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Plan {
    /// Drop what has expired, and move nothing.
    Scan,
    Compact,
    /// Move all that is asked for to one stream, for `gather.rs` and `scrape.rs`.
    Gather,
    /// Keep only what is hot.
    Evict,
    /// Keep only what cannot be dropped.
    Purge,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Task {
    Clean(SegmentId, Plan),
    Seal(SegmentId, usize),
}

#[derive(Default)]
pub(super) struct Choice {
    pub task: Option<Task>,
    /// Whether some segment is resting or claimed, and so may yet give room.
    pub busy: bool,
    pub claimant: Option<Owner>,
    pub next_due: Option<u32>,
}

/// The candidate with the highest score so far.
#[derive(Default)]
struct Best<T>(Option<(f32, T)>);

impl<T> Best<T> {
    fn offer(&mut self, score: f32, candidate: T) {
        if self.0.as_ref().is_none_or(|(best, _)| score > *best) {
            self.0 = Some((score, candidate));
        }
    }

    fn take(self) -> Option<T> {
        self.0.map(|(_, candidate)| candidate)
    }
}

impl Store {
    /// `may_evict` says whether live items may leave the tier.
    pub(super) fn choose_task(&self, tier: Tier, need: Need, may_evict: bool) -> Choice {
        let held = self.log.held_segments(tier);
        let windows = held.div_ceil(WINDOW).max(1);
        let first = if windows > 1 {
            self.header.policy_cursor.fetch_add(1, Relaxed) as usize % windows
        } else {
            0
        };
        let mut choice = Choice::default();
        for window in (first..windows).chain(0..first) {
            // Strided, so that every window is a fair sample of all ages.
            let numbers = self.geometry.segments_of(tier).skip(window).step_by(windows);
            choice.task = self.choose_among(
                numbers.filter_map(|number| self.log.segment_id(number)),
                (tier, need, may_evict),
                &mut choice,
            );
            if choice.task.is_some() {
                break;
            }
        }
        choice
    }

    fn choose_among(
        &self,
        ids: impl Iterator<Item = SegmentId>,
        (tier, need, may_evict): (Tier, Need, bool),
        choice: &mut Choice,
    ) -> Option<Task> {
        let (now, millis, era) = (self.now(), host::coarse_millis(), self.flush_state().era());
        let (opened, capacity) = (self.log.opened(), self.geometry.capacity());
        let stale_age = (self.log.held_segments(Tier::Fast) as u64 / 16).max(8);
        // The more lanes share the writes, the longer each takes to fill its segment.
        let busy_lanes = LazyCell::new(|| self.log.lane_holders().count() as u64);
        let outages = self.header.outages.load(Relaxed) as u32;
        let [mut cheapest, mut oldest_small, mut oldest_main] = [(); 3].map(|()| Best(None));
        let mut most_overdue = Best(None);
        let (mut small, mut all, mut last_resort) = (0, 0, None);
        for id in ids {
            let segment = self.log.segment(id);
            let lane = match segment.state() {
                State::Sealed => None,
                // Its holder may be stopped, and a dead one's lane is freed by the next sweep.
                State::Open(lane) if self.log.is_lane_held(lane) => {
                    let is_due =
                        segment.due.load(Relaxed) != NEVER || segment.era.load(Relaxed) != era;
                    choice.busy |= need > Need::None || is_due;
                    continue;
                }
                State::Open(lane) => Some(lane),
                State::Claimed(owner) => {
                    (choice.busy, choice.claimant) = (true, Some(owner));
                    continue;
                }
                State::Free | State::Absent | State::Damaged(_) => continue,
            };
            if (1..=REST_MILLIS).contains(&segment.rest_until.load(Relaxed).wrapping_sub(millis)) {
                choice.busy = true;
                continue;
            }
            let scan = lane.map_or(Task::Clean(id, Plan::Scan), |lane| Task::Seal(id, lane));
            let Some(extent) = self.log.extent(id) else { return Some(scan) };
            let grace = if need == Need::None { EXPIRY_GRACE_SECONDS } else { 0 };
            let due = segment.due.load(Relaxed).saturating_add(grace);
            let flushed = segment.era.load(Relaxed) != era && extent.stream != Stream::Index;
            if due <= now || flushed {
                // Sealing costs room at first, so a waiting writer leaves it for last.
                if matches!(need, Need::Steps | Need::LateSteps) {
                    most_overdue.offer(now.saturating_sub(due) as f32, scan);
                } else if lane.is_none() || need < Need::Now {
                    return Some(scan);
                }
                last_resort = Some(scan);
            } else if due != NEVER {
                choice.next_due = Some(choice.next_due.map_or(due, |next| next.min(due)));
            }
            // A power cut may have lost some of what was known to be dead.
            if lane.is_none() && segment.counted_at.load(Relaxed) != outages {
                last_resort = Some(scan);
            }
            let live = self.log.live_bytes(id, extent);
            let worth_compacting = |gain: usize| gain >= self.least_gain(extent, need, may_evict);
            if let Some(lane) = lane {
                let age = opened.wrapping_sub(segment.opened_at.load(Relaxed));
                if age > stale_age
                    && (extent.stream == Stream::Young || self.log.is_lane_surplus(lane))
                    && age > stale_age + 4 * *busy_lanes
                {
                    return Some(scan);
                } else if need >= Need::Now
                    && (worth_compacting(extent.fill - live) || self.log.is_lane_surplus(lane))
                {
                    last_resort = Some(scan);
                }
                continue;
            }
            let age = opened.wrapping_sub(segment.born.load(Relaxed)) as f32;
            let gain = if extent.early { capacity } else { extent.fill } - live;
            let age = if need == Need::Scraps { 1.0 } else { age };
            if live == 0 || worth_compacting(gain) && !(may_evict && self.is_next_to_go(id)) {
                cheapest.offer(gain as f32 * age / (live + 1) as f32, id);
            }
            match extent.stream {
                Stream::Index => continue,
                Stream::Main => oldest_main.offer(age, id),
                Stream::Young | Stream::Probation => {
                    oldest_small.offer(age, id);
                    small += live;
                }
            }
            all += live;
        }
        let main_age = oldest_main.0.map_or(0.0, |(age, _)| age);
        let (oldest_small, oldest_main) = (oldest_small.take(), oldest_main.take());
        let oldest = match self.queue_to_clean(tier, main_age, small, all) {
            Queue::Small => oldest_small.or(oldest_main),
            Queue::Main => oldest_main.or(oldest_small),
        };
        let evict = |plan| oldest.filter(|_| may_evict).map(|id| Task::Clean(id, plan));
        let compact = cheapest.take().map(|id| Task::Clean(id, Plan::Compact));
        match need {
            Need::None => compact.or(last_resort),
            Need::Steps => most_overdue.take().or(compact).or(evict(Plan::Evict)).or(last_resort),
            Need::Soon | Need::LateSteps | Need::Now => {
                compact.or(evict(Plan::Evict)).or(last_resort)
            }
            Need::Scraps => compact,
            Need::Desperate => evict(Plan::Purge).or(compact).or(last_resort),
        }
    }

    /// How many bytes compacting a segment must win. A cache would sooner evict than copy four
    /// bytes to win one, while a store has no other way.
    fn least_gain(&self, extent: Extent, need: Need, may_evict: bool) -> usize {
        let capacity = self.geometry.capacity();
        match (need, extent.stream, may_evict) {
            (Need::None | Need::LateSteps, Stream::Index, _) => capacity / 2,
            (Need::None, ..) => usize::MAX,
            (Need::Scraps, Stream::Index, _) => usize::MAX,
            (Need::Scraps, ..) => 1,
            (_, Stream::Index, true) => capacity / 16,
            (_, _, true) => capacity / 5,
            (Need::Soon | Need::Steps | Need::LateSteps, _, false) => capacity / 32,
            (Need::Now | Need::Desperate, _, false) => capacity / 64,
        }
    }
}
