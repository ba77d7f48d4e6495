//! A look at the segments and at who is calling, for people.

use kv_heap::Owner;

use crate::log::{State, Stream};
use crate::{Counter, Store};

const CALLS: [Counter; 12] = [
    Counter::GetHits,
    Counter::GetMisses,
    Counter::Sets,
    Counter::DeleteHits,
    Counter::DeleteMisses,
    Counter::IncrHits,
    Counter::IncrMisses,
    Counter::DecrHits,
    Counter::DecrMisses,
    Counter::TouchHits,
    Counter::TouchMisses,
    Counter::Flushes,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SegmentUse {
    Index,
    /// Items that have been read since they were written.
    Proven,
    New,
    Free,
}

impl Store {
    /// What each segment is for, and about how many of its bytes are live.
    pub fn segment_uses(&self) -> impl Iterator<Item = (SegmentUse, usize)> {
        self.log.segment_ids().filter(|&id| self.log.segment(id).state() != State::Absent).map(
            |id| match self.log.extent(id).filter(|_| self.log.segment(id).state() != State::Free) {
                None => (SegmentUse::Free, 0),
                Some(extent) => {
                    let purpose = match extent.stream {
                        Stream::Index => SegmentUse::Index,
                        Stream::Main => SegmentUse::Proven,
                        Stream::Young | Stream::Probation => SegmentUse::New,
                    };
                    (purpose, self.log.live_bytes(id, extent))
                }
            },
        )
    }

    /// Each counter block's present owner, and how many calls all its owners have counted in it.
    pub fn calls_by_block(&self) -> impl Iterator<Item = (Option<Owner>, u64)> {
        self.counter_blocks.iter().map(|block| {
            (
                block.owner(),
                CALLS.iter().fold(0, |sum: u64, &counter| sum.wrapping_add(block.count(counter))),
            )
        })
    }
}
