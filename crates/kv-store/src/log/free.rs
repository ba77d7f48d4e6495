//! Claiming segments, and giving them back.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use kv_heap::{Epoch, Owner};

use super::{Extent, NEVER, SegmentId, State, Stream};
use crate::Store;
use crate::crash::{self, Point};

/// The sole right to a segment. Dropping it puts the segment back as it was.
pub(crate) struct Claim<'a> {
    store: &'a Store,
    pub id: SegmentId,
    was: State,
}

impl Store {
    pub(crate) fn free_segments(&self) -> usize {
        self.free_map.iter().map(|word| word.load(Relaxed).count_ones() as usize).sum()
    }

    /// Claims a free segment, if more than `leave` are free.
    pub(crate) fn claim_free(&self, owner: Owner, leave: usize) -> Option<Claim<'_>> {
        if self.free_segments() <= leave {
            return None;
        }
        for (index, word) in self.free_map.iter().enumerate() {
            let mut bits = word.load(SeqCst);
            while bits != 0 {
                let bit = bits.trailing_zeros() as usize;
                bits &= bits - 1;
                let id = self.segment_id(index * 64 + bit);
                let claim = id.and_then(|id| self.claim(id, State::Free, owner));
                word.fetch_and(!(1 << bit), SeqCst);
                if claim.is_some() {
                    crash::at(Point::SegmentClaimed);
                    Epoch::begin_reuse();
                    // Others may have counted the same free segments as we did.
                    return claim.filter(|_| self.free_segments() >= leave);
                }
                // It may have been freed again between our two steps.
                id.into_iter().for_each(|id| self.list_if_free(id));
            }
        }
        None
    }

    pub(crate) fn claim(&self, id: SegmentId, was: State, owner: Owner) -> Option<Claim<'_>> {
        self.segment(id).change_state(was, State::Claimed(owner)).then(|| Claim {
            store: self,
            id,
            was,
        })
    }

    pub(crate) fn list_if_free(&self, id: SegmentId) {
        if self.segment(id).state() == State::Free && !self.is_listed_free(id) {
            self.free_map[id.index() / 64].fetch_or(1 << (id.index() % 64), SeqCst);
        }
    }

    /// Corrects the hint for a segment that was seen not to be free.
    pub(crate) fn unlist(&self, id: SegmentId) {
        if self.is_listed_free(id) {
            self.free_map[id.index() / 64].fetch_and(!(1 << (id.index() % 64)), SeqCst);
            self.list_if_free(id);
        }
    }

    fn is_listed_free(&self, id: SegmentId) -> bool {
        self.free_map[id.index() / 64].load(SeqCst) >> (id.index() % 64) & 1 == 1
    }

    pub(crate) fn mark_free(&self, id: SegmentId) {
        let segment = self.segment(id);
        segment.set_extent(Extent::empty(Stream::Young));
        segment.state.store(State::Free.encode(), SeqCst);
        crash::at(Point::SegmentFreed);
        self.list_if_free(id);
    }
}

impl Claim<'_> {
    /// Frees a segment that nothing refers to any more.
    pub fn free(mut self) {
        crash::at(Point::SegmentEmptied);
        self.store.header.epoch.retire(&self.store.segment(self.id).freed_at);
        crash::at(Point::SegmentRetired);
        self.was = State::Free;
    }

    /// Makes a claimed free segment the empty, open segment of a lane.
    pub(super) fn open(mut self, lane: usize, stream: Stream, born: Option<u64>) {
        let (store, segment) = (self.store, self.store.segment(self.id));
        let opened = store.header.opened.fetch_add(1, Relaxed);
        segment.set_extent(Extent::empty(stream));
        segment.opened_at.store(opened, Relaxed);
        segment.rest_until.store(0, Relaxed);
        segment.born.store(born.unwrap_or(opened), Relaxed);
        segment.due.store(NEVER, Relaxed);
        segment.era.store(store.flush_state().era(), Relaxed);
        store.dead_bytes[self.id.index()].store(0, Relaxed);
        self.was = State::Open(lane);
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        match self.was {
            State::Free => self.store.mark_free(self.id),
            state => self.store.segment(self.id).set_state(state),
        }
    }
}

#[cfg(feature = "crash-points")]
impl Store {
    /// Hides free segments until the next sweep, so that a test can reach the end of a huge heap.
    pub fn withhold_all_but_last(&self, segments: usize) {
        for id in self.segment_ids().take(self.geometry.segments() - segments) {
            self.free_map[id.index() / 64].fetch_and(!(1 << (id.index() % 64)), SeqCst);
        }
    }
}
