//! The file that says how a log came to be, so that two logs can tell whether one continues the other.
//!
//! Whoever begins to write to a log starts a *timeline* with a random id. A segment's salt follows
//! from that id, so every segment names its timeline, and format 1 needs no field for it.

use rapidhash::v3::rapidhash_v3;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::digest::Segment;

pub(crate) const NAME: &str = "history";
const MAGIC: [u8; 8] = *b"libkv\0hi";
const INCOMPLETE: u32 = 1;
const MOST_TIMELINES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Timeline {
    /// For a segment that libkv 0.1 began, its salt.
    pub id: u64,
    /// The furthest position that this log continues. It is the highest number for the last timeline.
    pub end: u64,
}

/// A replica that the log has gone on without.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Absence {
    pub location_hash: u64,
    /// If it has less than this, somebody has put an older copy there.
    pub position: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct History {
    /// These two repeat the digest's, for when that is lost.
    pub pool: String,
    pub seed: u64,
    /// Whether the log lacks items, until it has been written again from the heap.
    pub is_incomplete: bool,
    /// The oldest first.
    pub timelines: Vec<Timeline>,
    pub absences: Vec<Absence>,
}

/// Followed by the pool's name, both lists, whatever later versions add, and a checksum of all that.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    seed: u64,
    flags: u32,
    name_len: u32,
    timelines: u32,
    absences: u32,
}

impl Segment {
    pub fn salt_in(timeline: u64, number: u64) -> u64 {
        rapidhash_v3([timeline, number].as_bytes())
    }

    pub fn belongs_to(&self, timeline: u64) -> bool {
        self.salt == timeline || self.salt == Self::salt_in(timeline, self.number)
    }

    /// Where it ends in the log. Positions rise along one history.
    pub fn position(&self) -> u64 {
        self.number << 32 | self.bytes
    }
}

impl History {
    pub fn encode(&self) -> Vec<u8> {
        let header = Header {
            magic: MAGIC,
            seed: self.seed,
            flags: INCOMPLETE * u32::from(self.is_incomplete),
            name_len: self.pool.len() as u32,
            timelines: self.timelines.len() as u32,
            absences: self.absences.len() as u32,
        };
        let lists = [self.timelines.as_bytes(), self.absences.as_bytes()].concat();
        let mut bytes = [header.as_bytes(), self.pool.as_bytes(), &lists].concat();
        bytes.extend(rapidhash_v3(&bytes).to_le_bytes());
        bytes
    }

    /// `None` if it is damaged.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (body, sum) = bytes.split_last_chunk()?;
        let (header, rest) = Header::read_from_prefix(body).ok()?;
        if header.magic != MAGIC || rapidhash_v3(body).to_le_bytes() != *sum {
            return None;
        }
        let (name, mut rest) = rest.split_at_checked(header.name_len as usize)?;
        Some(Self {
            pool: String::from_utf8_lossy(name).into(),
            seed: header.seed,
            is_incomplete: header.flags & INCOMPLETE != 0,
            timelines: read_list(&mut rest, header.timelines)?,
            absences: read_list(&mut rest, header.absences)?,
        })
    }

    /// Makes it the history of the log that ends with `head`. The file may be a step ahead of the
    /// digest, or libkv 0.1 may have gone on without it.
    pub fn end_with(&mut self, head: &Segment) {
        match self.timelines.iter().rposition(|timeline| head.belongs_to(timeline.id)) {
            Some(last) => {
                self.timelines.truncate(last + 1);
                self.timelines[last].end = u64::MAX;
            }
            None => {
                self.timelines = vec![Timeline { id: head.salt, end: u64::MAX }];
                self.is_incomplete = false;
            }
        }
    }

    /// Whether it continues a log that ends with `head`.
    pub fn contains(&self, head: &Segment) -> bool {
        self.timelines.iter().any(|it| head.belongs_to(it.id) && head.position() <= it.end)
    }

    /// Ends the last timeline at `position`, and begins another.
    pub fn branch(&mut self, position: u64, id: u64) {
        if let Some(last) = self.timelines.last_mut() {
            last.end = position;
        }
        self.timelines.push(Timeline { id, end: u64::MAX });
        self.timelines.drain(..self.timelines.len().saturating_sub(MOST_TIMELINES));
    }
}

fn read_list<T: FromBytes>(bytes: &mut &[u8], len: u32) -> Option<Vec<T>> {
    let mut read = || {
        let entry;
        (entry, *bytes) = T::read_from_prefix(bytes).ok()?;
        Some(entry)
    };
    (0..len).map(|_| read()).collect()
}
