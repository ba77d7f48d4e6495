//! Which queue gives up items next. It is learned from the ghosts.
//!
//! The main queue is cleaned when its oldest segment is older than the small queue is long, times a
//! *ratio*. The best ratio is the one at which a key evicted from either queue is as likely to come
//! back soon, so each pass moves it towards that. While no keys come back, nothing shows that old
//! items are worth more than new ones, and a low ratio holds.
//!
//! Cleaners update the state without a lock. A lost update is a lost sample.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::format::{BALANCE_OFFSET, BalanceState};
use crate::index::Queue;
use crate::log::SegmentId;
use crate::{Counter, Store, Tier};

/// With no evidence, new items get about a third of the cache.
const PLAIN_RATIO: f32 = 2.5;
/// Where learning starts. It gives about S3-FIFO's small queue.
const FIRST_RATIO: f32 = 12.0;
const HIGHEST_RATIO: f32 = 40.0;
/// The ratio's logarithm moves by this much at most while as many items are evicted as the cache holds.
const LEARNING_RATE: f32 = 1.0;
/// Samples fade while this share of the cache is evicted.
const MEMORY: f32 = 0.5;
/// A key that returns to the main queue has to pass through the small one again.
const MAIN_WEIGHT: f32 = 1.25;
/// If a smaller share of evicted keys comes back, that is mostly chance.
const NOISE: f32 = 0.001;
/// Reads right after a write are one use of the item. They last for this share of the cache.
const BURST: f32 = 0.07;
/// The small queue gets this fraction of the cache even if all of the main queue is being read.
const LEAST_SMALL_SHARE: usize = 10;

/// What one pass over a queue's oldest segment did.
pub(super) struct Lesson {
    pub queue: Queue,
    pub evicted: u64,
    pub kept_most: bool,
}

/// Damage can make it anything.
fn float(word: &AtomicU32) -> f32 {
    Some(f32::from_bits(word.load(Relaxed))).filter(|it| it.abs() < 1e15).unwrap_or(0.0)
}

impl BalanceState {
    /// From 0 to 1: how clearly evicted keys come back.
    fn evidence(&self) -> f32 {
        let sum = |pair: &[AtomicU32; 2]| float(&pair[0]).abs() + float(&pair[1]).abs();
        let rate = sum(&self.recent_returns) / (sum(&self.recent_evictions) + 1.0);
        rate / (rate + NOISE)
    }

    fn ratio(&self) -> f32 {
        let learned = (FIRST_RATIO * grow(float(&self.lean))).clamp(1.0, HIGHEST_RATIO);
        PLAIN_RATIO + self.evidence() * (learned - PLAIN_RATIO)
    }
}

/// Close to `e` to this power. The real one is the C library's, which must not run inside the gate.
fn grow(exponent: f32) -> f32 {
    (0..6).fold(1.0 + exponent.clamp(-8.0, 8.0) / 64.0, |power, _| power * power)
}

impl Store {
    fn balance(&self) -> &BalanceState {
        self.heap.at(BALANCE_OFFSET)
    }

    /// `small` and `all` are the live bytes in the small queue and in both.
    pub(super) fn queue_to_clean(
        &self,
        tier: Tier,
        main_age: f32,
        small: usize,
        all: usize,
    ) -> Queue {
        let (state, has_least) = (self.balance(), small * LEAST_SMALL_SHARE >= all);
        let small_segments = self.log.held_segments(tier) as f32 * small as f32 / (all + 1) as f32;
        let is_small_next = if tier == Tier::Fast && self.is_tiered() && self.log.demotes() {
            // Nothing is lost there, so there are no ghosts to go by.
            has_least
        } else {
            main_age <= state.ratio() * small_segments
                || has_least && state.spares_main.load(Relaxed) != 0
        };
        if is_small_next { Queue::Small } else { Queue::Main }
    }

    /// Call when a value is evicted that began in the victim and ended in this segment.
    pub(super) fn set_next_to_go(&self, queue: Queue, id: SegmentId) {
        let mark = self.log.segment(id).opened_at.load(Relaxed).wrapping_add(1);
        self.balance().next_to_go[queue as usize].store(mark, Relaxed);
    }

    /// Such a segment has dead space, but its turn is about to come. Compacting it would send the
    /// first chunks of the next value far from the rest, where they would lie dead for a whole lap.
    pub(super) fn is_next_to_go(&self, id: SegmentId) -> bool {
        let mark = self.log.segment(id).opened_at.load(Relaxed).wrapping_add(1);
        self.balance().next_to_go.iter().any(|word| word.load(Relaxed) == mark)
    }

    /// All its heat, as a rule. While laps are short, the hottest items keep some, or their next turn
    /// could come before their next read.
    pub(super) fn promotion_cost(&self) -> u64 {
        if self.balance().evidence() < 0.5 { 2 } else { 3 }
    }

    pub(super) fn learn(&self, lesson: &Lesson, items: u64) {
        let (state, hits) = (self.balance(), self.total(Counter::GetHits));
        let new_hits = hits.wrapping_sub(state.hits.swap(hits, Relaxed));
        let credit = state.read_credit.load(Relaxed).saturating_add(new_hits).min(items / 16 + 1);
        state.read_credit.store(credit.saturating_sub(lesson.evicted), Relaxed);
        // Going round and round would cool items faster than their readers can heat them.
        let spares_main = lesson.queue == Queue::Main && lesson.kept_most && credit > 0;
        state.spares_main.store(spares_main.into(), Relaxed);
        if lesson.evicted == 0 {
            return;
        }
        let step = (lesson.evicted as f32 / (items + 1) as f32).min(MEMORY);
        let fade_and_add = |word: &AtomicU32, count: u64| {
            let sum = float(word).abs() * (1.0 - step / MEMORY) + count.min(items) as f32;
            word.store(sum.to_bits(), Relaxed);
            sum
        };
        let [small, main] = [Queue::Small, Queue::Main].map(|queue| {
            let (at, evicted) =
                (queue as usize, if queue == lesson.queue { lesson.evicted } else { 0 });
            let returns =
                fade_and_add(&state.recent_returns[at], state.returns[at].swap(0, Relaxed));
            (returns, fade_and_add(&state.recent_evictions[at], evicted))
        });
        // A queue with few evictions is taken to be like the other.
        let overall = (small.0 + main.0) / (small.1 + main.1 + 1.0);
        let [small, main] = [small, main].map(|(back, out)| (back + 4.0 * overall) / (out + 4.0));
        let push = (MAIN_WEIGHT * main - small) / (MAIN_WEIGHT * main + small + NOISE);
        let lean = float(&state.lean) + LEARNING_RATE * push * step;
        if (1.0..=HIGHEST_RATIO).contains(&(FIRST_RATIO * grow(lean))) {
            state.lean.store(lean.to_bits(), Relaxed);
        } else if !(0.9..=1.1 * HIGHEST_RATIO).contains(&(FIRST_RATIO * grow(float(&state.lean)))) {
            state.lean.store(0, Relaxed);
        }
        let segments: usize = self.log.tiers().iter().map(|&it| self.log.held_segments(it)).sum();
        self.log.set_burst_age((BURST * state.evidence() * segments as f32) as u32);
    }
}
