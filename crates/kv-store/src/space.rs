//! How much memory a heap holds. It gives free segments back, which leaves holes in its file.
//!
//! A segment is marked absent before it loses its memory, and has memory again before it is marked
//! free. Only the bookkeeper does either, and only on one thread.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::log::State;
use crate::{SegmentId, Store, Tier, Writer};

/// How long the bookkeeper may take to notice that a heap needs a larger budget.
const NOTICE: Duration = Duration::from_millis(80);

impl Store {
    pub(crate) fn held_segments(&self, tier: Tier) -> usize {
        let absent = if tier == Tier::Fast { self.header.absent.load(Relaxed) as usize } else { 0 };
        self.geometry.segments_of(tier).len().saturating_sub(absent)
    }

    /// In the fast tier, with the fixed tables.
    pub fn held_bytes(&self) -> usize {
        self.geometry.log_start() + self.held_segments(Tier::Fast) * self.geometry.segment_bytes()
    }

    /// Free segments that only cleaning may use, so that it can always make progress.
    pub(crate) fn reserve(&self, tier: Tier) -> usize {
        (self.held_segments(tier) / 256).clamp(2, 16)
    }

    /// Free segments that background cleaning aims for.
    pub(crate) fn free_target(&self, tier: Tier) -> usize {
        self.reserve(tier) + (self.held_segments(tier) / 128).clamp(2, 256)
    }

    /// Whether a writer that has `waited` for a full heap to grow should go on waiting.
    pub(crate) fn may_yet_grow(
        &self,
        tier: Tier,
        waited: Duration,
        lock_timeout: Duration,
    ) -> bool {
        let next = self.held_bytes() + self.geometry.segment_bytes();
        let is_granted = next as u64 <= self.header.budget.load(Relaxed);
        tier == Tier::Fast
            && self.keeper().is_raised()
            && next <= self.geometry.heap_bytes
            && waited < if is_granted { lock_timeout } else { NOTICE.min(lock_timeout) }
    }

    /// The heap file from start to end, in runs that are to have memory or are not.
    pub fn runs(&self) -> Vec<(Range<usize>, bool)> {
        let (mut runs, mut absent) = (vec![(0..self.geometry.log_start(), true)], 0);
        for id in self.ids_of(Tier::Fast) {
            let (range, is_held) = (self.range_of(id), self.segment(id).state() != State::Absent);
            absent += u64::from(!is_held);
            match runs.last_mut() {
                Some((last, was_held)) if *was_held == is_held => last.end = range.end,
                _ => runs.push((range, is_held)),
            }
        }
        self.header.absent.store(absent, Relaxed);
        runs
    }

    /// Takes absent segments into use, up to `bytes` in all. `allocate` gives a range its memory.
    pub fn grow_to(
        &self,
        bytes: usize,
        mut allocate: impl FnMut(Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        for id in self.ids_of(Tier::Fast) {
            if self.held_bytes() + self.geometry.segment_bytes() > bytes {
                break;
            } else if self.segment(id).state() == State::Absent {
                allocate(self.range_of(id))?;
                self.mark_free(id);
                self.header
                    .absent
                    .store(self.header.absent.load(Relaxed).saturating_sub(1), Relaxed);
            }
        }
        Ok(())
    }

    /// What the heap is allowed to hold, and how many microseconds a second one more GiB would save.
    pub fn show_budget(&self, bytes: usize, gain: u64) {
        self.header.budget.store(bytes as u64, Relaxed);
        self.header.gain.store(gain, Relaxed);
    }

    fn range_of(&self, id: SegmentId) -> Range<usize> {
        self.start_of(id)..self.start_of(id) + self.geometry.segment_bytes()
    }
}

impl Writer<'_> {
    /// Takes a free segment out of use, if there is one to spare, and returns its place in the file.
    pub fn give_up_segment(&self) -> Option<Range<usize>> {
        let store = self.store;
        let claim = store.claim_free(Tier::Fast, self.owner, store.reserve(Tier::Fast))?;
        let id = claim.id;
        claim.give_up();
        store.persist(store.segment(id));
        store.header.absent.fetch_add(1, Relaxed);
        Some(store.range_of(id))
    }
}
