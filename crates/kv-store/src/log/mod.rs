//! The log: segments that are filled from the front through lanes, and freed whole.
//!
//! It holds records and tables, and knows nothing of buckets. It also decides in which tier of
//! memory each thing goes, so writers need only ask for a [`Destination`].
//!
//! - Only the holder of a lane appends to its segment. Only the holder of a claim frees one.
//! - Below its fill mark, a segment has whole records, or else whole tables.
//! - Before a segment is written again, it is stamped, so that readers who were in it notice.

mod appender;
mod free;
mod lane;
mod record;
mod segment;
mod space;
mod tier;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};

use kv_heap::{Liveness, Mapping, Snapshot, View};

pub(crate) use appender::Appender;
pub(crate) use free::Claim;
pub(crate) use lane::Destination;
pub(crate) use record::{Attributes, Draft, Form, Payload, Record, Value};
pub use segment::SegmentId;
pub(crate) use segment::{Extent, NEVER, State, Stream};
pub use tier::{Placement, Tier};

use crate::error::Raced;
use crate::format::{Geometry, HEADER_OFFSET, Header, LANES, Lane, Segment};
use crate::hash::Hasher;

pub(crate) struct Log {
    heap: Mapping,
    header: View<Header>,
    geometry: Geometry,
    /// These two follow from the geometry, and every write needs them.
    capacity: usize,
    max_record_bytes: usize,
    hasher: Hasher,
    lanes: View<[Lane; LANES]>,
    segments: View<[Segment]>,
    /// A hint, too high if anything: how many of each segment's bytes nothing refers to.
    dead_bytes: View<[AtomicU32]>,
    /// A hint: one bit for each free segment.
    free_map: View<[AtomicU64]>,
    liveness: Arc<dyn Liveness>,
}

impl Log {
    pub fn map(
        heap: &Mapping,
        geometry: &Geometry,
        hasher: Hasher,
        liveness: Arc<dyn Liveness>,
    ) -> Self {
        let (at, segments) = (geometry.offsets, geometry.end_segment);
        Self {
            heap: heap.clone(),
            header: View::one(heap, HEADER_OFFSET),
            geometry: *geometry,
            capacity: geometry.capacity(),
            max_record_bytes: geometry.max_record_bytes(),
            hasher,
            lanes: View::one(heap, at.lanes),
            segments: View::array(heap, at.segments, segments),
            dead_bytes: View::array(heap, at.dead_bytes, segments),
            free_map: View::array(heap, at.free_map, segments.div_ceil(64)),
            liveness,
        }
    }

    /// Take this before following any reference into the log.
    #[inline(always)]
    pub fn snapshot(&self) -> Snapshot {
        self.header.epoch.snapshot()
    }

    /// Whether nothing at all has been freed since `snapshot`, which confirms every read.
    #[inline(always)]
    pub fn is_still(&self, snapshot: Snapshot) -> bool {
        self.header.epoch.is_still(snapshot)
    }

    /// Fails if the segment around `offset` may have been reused since `snapshot`.
    #[inline(always)]
    pub fn confirm(&self, snapshot: Snapshot, offset: usize) -> Result<(), Raced> {
        let stamp = || &self.segment(self.segment_of(offset)).freed_at;
        if self.header.epoch.confirms(snapshot, stamp) { Ok(()) } else { Err(Raced) }
    }

    /// Whether damage has put the segment's stamp in the future, so that nothing in it confirms.
    pub fn has_future_stamp(&self, id: SegmentId) -> bool {
        self.header.epoch.is_behind(&self.segment(id).freed_at)
    }
}
