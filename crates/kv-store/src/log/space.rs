//! How much memory a heap holds. It gives free segments back, which leaves holes in its file.
//!
//! A segment is marked absent before it loses its memory, and has memory again before it is marked
//! free. Only the bookkeeper does either, and only on one thread.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::{Log, State, Tier};

impl Log {
    pub fn held_segments(&self, tier: Tier) -> usize {
        let absent = if tier == Tier::Fast { self.header.absent.load(Relaxed) as usize } else { 0 };
        self.geometry.segments_of(tier).len().saturating_sub(absent)
    }

    /// In the fast tier, with the fixed tables.
    pub fn held_bytes(&self) -> usize {
        self.geometry.log_start() + self.held_segments(Tier::Fast) * self.geometry.segment_bytes()
    }

    /// Free segments that only cleaning may use, so that it can always make progress.
    pub fn reserved_segments(&self, tier: Tier) -> usize {
        (self.held_segments(tier) / 256).clamp(2, 16)
    }

    /// Free segments that background cleaning aims for.
    pub fn free_target(&self, tier: Tier) -> usize {
        self.reserved_segments(tier) + (self.held_segments(tier) / 128).clamp(2, 256)
    }

    /// It also corrects the count of absent segments.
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

    /// Makes every segment of a new heap free, or absent if it lies in the fast tier past
    /// `held_bytes`.
    pub fn format(&self, held_bytes: usize) {
        for id in self.segment_ids() {
            self.mark_free(id);
            let is_slow = self.geometry.segments_of(Tier::Slow).contains(&id.index());
            if self.range_of(id).end > held_bytes && !is_slow {
                self.segment(id).set_state(State::Absent);
                self.unlist(id);
            }
        }
        self.runs();
    }
}
