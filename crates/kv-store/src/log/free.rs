//! Claiming segments, and giving them back.
//!
//! A segment's state is the truth, and the free map only a hint. Whoever frees a segment sets the
//! state and then the bit. Whoever clears a bit looks at the state again afterwards. Both sides are
//! sequentially consistent, so at least one sees the other, and no free segment stays hidden.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use kv_heap::{Epoch, Owner};

use super::{Extent, Log, NEVER, SegmentId, State, Stream, Tier};
use crate::crash::{self, Point};

/// The sole right to a segment. Dropping it puts the segment back as it was.
pub(crate) struct Claim<'a> {
    log: &'a Log,
    pub id: SegmentId,
    was: State,
}

impl Log {
    /// The words of the free map, by their index, with only this tier's bits.
    fn free_words(&self, tier: Tier) -> impl Iterator<Item = (usize, u64)> {
        let numbers = self.geometry.segments_of(tier);
        let below = |end: usize, index: usize| {
            1u64.unbounded_shl(end.saturating_sub(index * 64) as u32).wrapping_sub(1)
        };
        (numbers.start / 64..numbers.end.div_ceil(64)).map(move |index| {
            (
                index,
                self.free_map[index].load(SeqCst)
                    & below(numbers.end, index)
                    & !below(numbers.start, index),
            )
        })
    }

    pub fn free_segments(&self, tier: Tier) -> usize {
        self.free_words(tier).map(|(_, bits)| bits.count_ones() as usize).sum()
    }

    /// Claims a free segment, if more than `leave` are free.
    pub fn claim_free(&self, tier: Tier, owner: Owner, leave: usize) -> Option<Claim<'_>> {
        if self.free_segments(tier) <= leave {
            return None;
        }
        for (index, mut bits) in self.free_words(tier) {
            let word = &self.free_map[index];
            while bits != 0 {
                let bit = bits.trailing_zeros() as usize;
                bits &= bits - 1;
                let id = self.segment_id(index * 64 + bit);
                let claim = id.and_then(|id| self.claim(id, State::Free, owner));
                word.fetch_and(!(1 << bit), SeqCst);
                if claim.is_some() {
                    crash::at(Point::SegmentClaimed);
                    // Others may have counted the same free segments as we did.
                    return claim.filter(|_| self.free_segments(tier) >= leave);
                }
                // It may have been freed again between our two steps.
                if let Some(id) = id {
                    self.list_if_free(id);
                }
            }
        }
        None
    }

    pub fn claim(&self, id: SegmentId, was: State, owner: Owner) -> Option<Claim<'_>> {
        if !self.segment(id).change_state(was, State::Claimed(owner)) {
            return None;
        }
        Some(Claim { log: self, id, was })
    }

    pub fn list_if_free(&self, id: SegmentId) {
        let is_free = self.segment(id).state.load(SeqCst) == State::Free.encode();
        if is_free && !self.is_listed_free(id) {
            self.free_map[id.index() / 64].fetch_or(1 << (id.index() % 64), SeqCst);
        }
    }

    /// Corrects the hint for a segment that was seen not to be free.
    pub fn unlist(&self, id: SegmentId) {
        if self.is_listed_free(id) {
            self.free_map[id.index() / 64].fetch_and(!(1 << (id.index() % 64)), SeqCst);
            self.list_if_free(id);
        }
    }

    fn is_listed_free(&self, id: SegmentId) -> bool {
        self.free_map[id.index() / 64].load(SeqCst) >> (id.index() % 64) & 1 == 1
    }

    /// Makes readers that were in the segment start again. `advanced` runs once the epoch has risen,
    /// and before the segment is stamped with it.
    pub fn retire(&self, id: SegmentId, advanced: impl FnOnce(&Epoch)) {
        let epoch = &self.header.epoch;
        epoch.retire(&self.segment(id).freed_at, || advanced(epoch));
    }

    pub fn mark_free(&self, id: SegmentId) {
        let segment = self.segment(id);
        segment.set_extent(Extent::empty(Stream::Young));
        segment.state.store(State::Free.encode(), SeqCst);
        crash::at(Point::SegmentFreed);
        self.list_if_free(id);
    }
}

impl Claim<'_> {
    /// Frees a segment that nothing refers to any more, and that has been [retired](Log::retire).
    pub fn free(mut self) {
        self.was = State::Free;
    }

    /// Takes a claimed free segment out of use.
    pub fn give_up(mut self) {
        debug_assert_eq!(self.was, State::Free);
        self.was = State::Absent;
        self.log.header.absent.fetch_add(1, Relaxed);
    }

    /// Lowers the fill mark of a sealed segment. Nothing may refer to what lay above it, and the
    /// segment must be [retired](Log::retire) before that is written again.
    pub fn shorten(&self, from: usize, to: usize) {
        debug_assert!(self.was == State::Sealed && to <= from);
        self.log.segment(self.id).set_extent(Extent {
            fill: to,
            stream: Stream::Main,
            early: true,
        });
        let less = |dead: u32| Some(dead.saturating_sub((from - to) as u32));
        let _ = self.log.dead_count(self.id).fetch_update(Relaxed, Relaxed, less);
    }

    pub(super) fn open(mut self, lane: usize) {
        Epoch::begin_reuse();
        self.was = State::Open(lane);
    }

    /// Makes a claimed free segment an empty one of this stream.
    pub(super) fn renew(&self, stream: Stream, born: Option<u64>) {
        debug_assert_eq!(self.was, State::Free);
        let (header, segment) = (&self.log.header, self.log.segment(self.id));
        let opened = header.opened.fetch_add(1, Relaxed);
        segment.set_extent(Extent::empty(stream));
        segment.opened_at.store(opened, Relaxed);
        segment.rest_until.store(0, Relaxed);
        segment.born.store(born.unwrap_or(opened), Relaxed);
        segment.due.store(NEVER, Relaxed);
        segment.era.store(header.flush_state().era(), Relaxed);
        segment.counted_at.store(header.outages.load(Relaxed) as u32, Relaxed);
        self.log.dead_count(self.id).store(0, Relaxed);
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        match self.was {
            State::Free => self.log.mark_free(self.id),
            state => self.log.segment(self.id).set_state(state),
        }
    }
}

#[cfg(feature = "crash-points")]
impl Log {
    pub fn withhold_all_but_last(&self, segments: usize) {
        for id in self.segment_ids().take(self.geometry.segments() - segments) {
            self.free_map[id.index() / 64].fetch_and(!(1 << (id.index() % 64)), Relaxed);
        }
    }
}
