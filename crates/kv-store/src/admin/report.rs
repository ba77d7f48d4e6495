//! What a check finds.

use crate::{BucketId, SegmentId, Tier};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("the header's {0} is damaged")]
    Header(&'static str),
    #[error("segment {id}: its {part} is damaged")]
    Segment { id: SegmentId, part: &'static str },
    #[error("segment {id}: the record at offset {offset} is damaged")]
    Record { id: SegmentId, offset: usize },
    #[error("bucket {id}: {fault}")]
    Bucket { id: BucketId, fault: &'static str },
    #[error("bucket {id}: the entry for offset {offset} {fault}")]
    Entry { id: BucketId, offset: usize, fault: &'static str },
    #[error("the {0} tier has no free segment, and too little room elsewhere to empty one")]
    NoRoomToClean(Tier),
}

#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The first [`Report::MAX_LISTED`] problems.
    pub problems: Vec<Problem>,
    pub problem_count: usize,
    /// Sound entries, expired ones included.
    pub items: u64,
    /// The size of their records.
    pub bytes: u64,
}

impl Report {
    pub const MAX_LISTED: usize = 1000;

    pub fn is_sound(&self) -> bool {
        self.problem_count == 0
    }

    pub(super) fn add(&mut self, problem: Problem) {
        self.problem_count += 1;
        if self.problems.len() < Self::MAX_LISTED {
            self.problems.push(problem);
        }
    }
}
