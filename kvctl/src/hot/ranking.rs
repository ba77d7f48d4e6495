//! Finding the most-read keys.
//!
//! A *trial* watches some items for a while, and learns which of them were read. The search puts
//! every item through one long trial, and narrows those that were read down to a few finalists. Each
//! finalist is then measured in trials so short that it is read in only some of them.
//!
//! A trial's length is counted in reads of the whole cache, not in time. So it does not matter if
//! the load comes in bursts, or if we or the readers lose the CPU.

use std::cmp::Reverse;
use std::time::Duration;

use kv_store::{ReadCount, Store, Watch};

use super::evidence::{Estimate, Evidence};
use super::timer::Timer;

/// About how many items are watched at once. It bounds our memory, and what a kill leaves unfetched.
const SLICE_ITEMS: usize = 1 << 18;
const SAMPLED_BUCKETS: usize = 64;
const LEAST_FINALISTS: usize = 256;
/// The longest trial of a finalist, and the shortest first one. A guarded client's reads take up to
/// half of this to show.
const BASE_WINDOW: Duration = Duration::from_millis(40);
/// A finalist's trials are a quarter as long at each level as at the one before.
const LEVELS: u32 = 8;
/// How long each level runs before the next has its turn.
const LEVEL_TIME: Duration = Duration::from_millis(20);
const NARROWING_ROUNDS: usize = 12;
/// On a busy machine no trial is short, so many items are read in all of them. Those that tie with a
/// finalist stay, up to this many in all.
const MOST_TIED: usize = 8192;
/// How often a slice's first trial is made, if the readers seem to have paused.
const FIRST_TRIALS: usize = 3;

pub struct Ranking {
    /// The most-read first.
    pub keys: Vec<(Vec<u8>, Estimate)>,
    /// Of all keys together.
    pub reads_per_second: f64,
    /// A key that was not read in a span of this length has been missed.
    pub search_window: Duration,
}

struct Candidate {
    watch: Watch,
    was_read: bool,
    /// In how many of its latest trials it was read.
    score: usize,
}

struct Finalist {
    candidate: Candidate,
    level: u32,
    evidence: Evidence,
}

/// A trial's length in reads.
struct Length {
    /// While all its items were watched.
    inner: f64,
    /// While any was.
    outer: f64,
}

impl Length {
    /// `None` if there were no reads, or the items had very unequal chances.
    fn if_fair(&self) -> Option<f64> {
        let Self { inner, outer } = *self;
        (inner > 0.0 && outer <= 3.0 * inner).then_some((inner + outer) / 2.0)
    }
}

struct Ranker<'a> {
    store: &'a Store,
    timer: &'a dyn Timer,
    finalists: usize,
}

/// It takes about `time`, and longer if millions of items have been read.
pub fn rank(store: &Store, count: usize, time: Duration, timer: &dyn Timer) -> Ranking {
    let ranker = Ranker { store, timer, finalists: LEAST_FINALISTS.max(4 * count) };
    let (began, reads_before) = (timer.elapsed(), store.read_count().get());
    let search_window = (time / 4 / ranker.estimate_slices()).max(BASE_WINDOW);
    let candidates = ranker.search(search_window, SLICE_ITEMS);
    let left = time.saturating_sub(timer.elapsed() - began).max(time / 2);
    let mut found: Vec<_> = (ranker.measure(candidates, left).iter())
        .filter_map(|it| Some((it.candidate.watch.key(store)?, it.evidence.estimate()?)))
        .collect();
    found.sort_by(|a, b| b.1.share.total_cmp(&a.1.share).then_with(|| a.0.cmp(&b.0)));
    found.truncate(count);
    let reads = store.read_count().get().saturating_sub(reads_before);
    let seconds = (timer.elapsed() - began).max(BASE_WINDOW).as_secs_f64();
    Ranking { keys: found, reads_per_second: reads as f64 / seconds, search_window }
}

impl Ranker<'_> {
    fn estimate_slices(&self) -> u32 {
        let (buckets, mut watches) = (self.store.bucket_ids(), Vec::new());
        let scale = buckets.len().div_ceil(SAMPLED_BUCKETS);
        buckets.take(SAMPLED_BUCKETS).for_each(|id| self.store.watch_bucket(id, &mut watches));
        (watches.len() * scale).div_ceil(SLICE_ITEMS).max(1) as u32
    }

    fn search(&self, window: Duration, slice_items: usize) -> Vec<Candidate> {
        let (mut buckets, mut best) = (self.store.bucket_ids(), Vec::new());
        let (began, reads_before) = (self.timer.elapsed(), self.store.read_count().get());
        while buckets.len() > 0 && !self.timer.is_stopped() {
            let mut watches = Vec::new();
            while watches.len() < slice_items
                && let Some(bucket) = buckets.next()
            {
                self.store.watch_bucket(bucket, &mut watches);
            }
            let candidate = |watch| Candidate { watch, was_read: false, score: 0 };
            let mut slice: Vec<_> = watches.into_iter().map(candidate).collect();
            let mut spanned = 0.0;
            for _ in 0..FIRST_TRIALS {
                let reads = self.store.read_count();
                spanned += self.trial(&reads, &mut Vec::from_iter(&mut slice), window).inner;
                slice.iter_mut().for_each(|it| it.score += usize::from(it.was_read));
                let share_of_time = window.div_duration_f64(self.timer.elapsed() - began);
                let usual = reads.get().saturating_sub(reads_before) as f64 * share_of_time;
                if spanned >= usual / 4.0 || self.timer.is_stopped() {
                    break;
                }
            }
            slice.retain(|candidate| candidate.score > 0);
            self.narrow(&mut slice, window / 8);
            best.append(&mut slice);
            if best.len() > slice_items || buckets.len() == 0 {
                self.narrow(&mut best, window / 8);
            }
        }
        best
    }

    /// Keeps the better half, again and again, until about the finalists are left.
    fn narrow(&self, candidates: &mut Vec<Candidate>, longest: Duration) {
        candidates.iter_mut().for_each(|candidate| candidate.score = 0);
        let (mut window, mut rounds) = (longest, 0);
        for _ in 0..4 * NARROWING_ROUNDS {
            let count = candidates.len();
            if count <= self.finalists || rounds == NARROWING_ROUNDS || self.timer.is_stopped() {
                break;
            }
            let reads = self.store.read_count();
            if self.trial(&reads, &mut Vec::from_iter(&mut *candidates), window).if_fair().is_none()
            {
                window = (window * 2).min(longest);
                continue;
            }
            rounds += 1;
            candidates.iter_mut().for_each(|it| it.score += usize::from(it.was_read));
            // A trial tells the most if it divides the candidates.
            match candidates.iter().filter(|candidate| candidate.was_read).count() {
                read if read > count / 2 => window /= 4,
                read if read < count / 8 => window = (window * 2).min(longest),
                _ => {}
            }
            candidates.sort_by_key(|candidate| Reverse(candidate.score));
            let least = candidates[(count / 2).max(self.finalists) - 1].score;
            candidates.retain(|candidate| candidate.score >= least);
        }
        let least = candidates.get(self.finalists - 1).map_or(0, |last| last.score);
        candidates.retain(|candidate| candidate.score >= least);
        candidates.truncate(MOST_TIED);
    }

    fn measure(&self, candidates: Vec<Candidate>, time: Duration) -> Vec<Finalist> {
        let finalist = |candidate| Finalist { candidate, level: 0, evidence: Evidence::default() };
        let mut finalists: Vec<_> = candidates.into_iter().map(finalist).collect();
        let end = self.timer.elapsed() + time;
        while !finalists.is_empty() && self.timer.elapsed() < end && !self.timer.is_stopped() {
            let reads = self.store.read_count();
            for level in 0..LEVELS {
                let group: Vec<_> = finalists.iter_mut().filter(|it| it.level == level).collect();
                if !group.is_empty() {
                    self.measure_level(&reads, group, level);
                }
            }
        }
        finalists
    }

    /// Afterwards it moves each finalist towards the level at which about half its trials see it.
    fn measure_level(&self, reads: &ReadCount<'_>, group: Vec<&mut Finalist>, level: u32) {
        let (mut candidates, mut records): (Vec<_>, Vec<_>) = group
            .into_iter()
            .map(|it| (&mut it.candidate, (&mut it.evidence, &mut it.level)))
            .unzip();
        candidates.iter_mut().for_each(|candidate| candidate.score = 0);
        let (end, mut trials) = (self.timer.elapsed() + LEVEL_TIME, 0);
        while self.timer.elapsed() < end && !self.timer.is_stopped() {
            let window = BASE_WINDOW / 4_u32.pow(level);
            let Some(length) = self.trial(reads, &mut candidates, window).if_fair() else {
                continue;
            };
            trials += 1;
            for (candidate, (evidence, _)) in candidates.iter_mut().zip(&mut records) {
                candidate.score += usize::from(candidate.was_read);
                evidence.add(length, candidate.was_read);
            }
        }
        for (candidate, (_, next)) in candidates.iter().zip(records) {
            if candidate.score * 100 > trials * 85 {
                *next = (level + 1).min(LEVELS - 1);
            } else if candidate.score * 4 <= trials {
                *next = level.saturating_sub(1);
            }
        }
    }

    /// Sets each candidate's `was_read`.
    fn trial(
        &self,
        reads: &ReadCount<'_>,
        candidates: &mut [&mut Candidate],
        window: Duration,
    ) -> Length {
        let (began, first) = (self.timer.elapsed(), reads.get());
        candidates.iter_mut().for_each(|candidate| candidate.watch.begin(self.store));
        let all_begun = reads.get();
        self.timer.wait(window.max(self.timer.elapsed() - began));
        let none_ended = reads.get();
        candidates.iter_mut().for_each(|it| it.was_read = it.watch.end(self.store));
        let inner = none_ended.wrapping_sub(all_begun) as f64;
        Length { inner, outer: reads.get().wrapping_sub(first) as f64 }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use kv_store::testing::{Heap, key, set};
    use kv_store::{BlockId, KeyList};
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};
    use rand_distr::Zipf;

    use super::*;

    const KEYS: usize = 20_000;
    const TIME: Duration = Duration::from_secs(2);

    /// Reads with a Zipf distribution, in which key `n` has a share in proportion to `1 / n`.
    struct Load<'a> {
        store: &'a Store,
        per_second: f64,
        shortest_wait: Duration,
        now: Cell<Duration>,
        rng: RefCell<SmallRng>,
    }

    impl<'a> Load<'a> {
        fn on(heap: &'a Heap, per_second: f64) -> Self {
            let rng = RefCell::new(SmallRng::seed_from_u64(1));
            Self {
                store: &heap.store,
                per_second,
                shortest_wait: Duration::ZERO,
                now: Cell::default(),
                rng,
            }
        }
    }

    impl Timer for Load<'_> {
        fn elapsed(&self) -> Duration {
            self.now.get()
        }

        fn wait(&self, time: Duration) {
            let reads_by = |time: Duration| (time.as_secs_f64() * self.per_second) as u64;
            let before = self.now.replace(self.now.get() + time.max(self.shortest_wait));
            let reader = self.store.reader(self.store.thread_counters(BlockId::SHARED));
            for _ in reads_by(before)..reads_by(self.now.get()) {
                let rank = self.rng.borrow_mut().sample(Zipf::new(KEYS as f64, 1.0).unwrap());
                reader.head(&key(rank as usize)).unwrap().unwrap();
            }
        }

        fn is_stopped(&self) -> bool {
            false
        }
    }

    /// Every item is as hot as a slot can say.
    fn saturated() -> Heap {
        let heap = Heap::cache(16);
        heap.with_writer(1, |writer| (1..=KEYS).for_each(|rank| _ = set(writer, &key(rank), b"")));
        (0..3 * KEYS).for_each(|number| _ = heap.value(&key(number % KEYS + 1)));
        heap
    }

    #[test]
    fn a_zipf_load_is_ranked_within_the_stated_errors() {
        let (heap, total) = (saturated(), (1..=KEYS).map(|rank| 1.0 / rank as f64).sum::<f64>());
        for per_second in [5e3, 2e5] {
            let ranking = rank(&heap.store, 20, TIME, &Load::on(&heap, per_second));
            assert!((ranking.reads_per_second / per_second - 1.0).abs() < 0.01);
            assert_eq!([&ranking.keys[0].0, &ranking.keys[1].0], [&key(1), &key(2)]);
            for rank in 1..=8 {
                let (_, found) = ranking.keys.iter().find(|it| it.0 == key(rank)).unwrap();
                let (ratio, error) = (found.share * total * rank as f64, found.error.unwrap());
                assert!(ratio.ln().abs() < 3.0 * error && error < 0.35, "{rank}: {ratio} {error}");
            }
        }
    }

    #[test]
    fn a_search_in_many_slices_keeps_the_most_read_keys() {
        let heap = saturated();
        let ranker = Ranker { store: &heap.store, timer: &Load::on(&heap, 1e5), finalists: 100 };
        let found = ranker.search(BASE_WINDOW, 500);
        let keys: Vec<_> = found.iter().filter_map(|it| it.watch.key(&heap.store)).collect();
        assert!((100..200).contains(&keys.len()), "{}", keys.len());
        assert!((1..=20).all(|rank| keys.contains(&key(rank))));
    }

    #[test]
    fn the_most_read_keys_are_kept_when_no_trial_is_short_enough_to_tell_them_apart() {
        let heap = saturated();
        let load = Load { shortest_wait: BASE_WINDOW, ..Load::on(&heap, 1e5) };
        let ranker = Ranker { store: &heap.store, timer: &load, finalists: 10 };
        let found = ranker.search(BASE_WINDOW, SLICE_ITEMS);
        let keys: Vec<_> = found.iter().filter_map(|it| it.watch.key(&heap.store)).collect();
        assert!((1..=10).all(|rank| keys.contains(&key(rank))));
    }

    #[test]
    fn keys_that_were_hot_once_are_not_ranked_and_stay_fetched() {
        let (heap, mut list) = (saturated(), KeyList::default());
        assert_eq!(rank(&heap.store, 20, TIME, &Load::on(&heap, 0.0)).keys, []);
        for bucket in heap.store.bucket_ids() {
            while !heap.store.reader(()).list(bucket, &mut list).unwrap() {
                list.grow();
            }
            assert!(list.iter().all(|(_, item)| item.fetched));
        }
    }
}
