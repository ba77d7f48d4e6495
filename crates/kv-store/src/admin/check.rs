//! Verifying every invariant, while clients run. The check takes no lock. Like any reader, it
//! believes only what it has confirmed.
//!
//! What a death leaves behind is no problem: held locks, orphaned chunks and wrong hints are all
//! part of the format.

use std::ops::Range;

use kv_heap::Snapshot;

use super::{Problem, Report};
use crate::error::Raced;
use crate::format::MAX_RECORD_BYTES;
use crate::index::{Kind, Place, Table};
use crate::log::{Form, State, Stream};
use crate::lookup::{Found, Parsed, settled};
use crate::{BucketId, Error, SegmentId, Store};

/// No heap lives long enough to issue such a token, and flushing needs room above it.
pub(super) const EXHAUSTED_CAS: u64 = 0xffff_0000 << 32;

impl Store {
    /// Reads the whole heap, and writes nothing. `step` is called [`Store::check_steps`] times.
    pub fn check(&self, mut step: impl FnMut()) -> Result<Report, Error> {
        let mut report = Report::default();
        let mut scratch = vec![0; MAX_RECORD_BYTES];
        if !self.has_valid_state() {
            report.add(Problem::Header("state"));
        }
        if self.flush_state().floor() >= EXHAUSTED_CAS {
            report.add(Problem::Header("flush era"));
        }
        for id in self.log.segment_ids() {
            settled(|| self.check_segment(id, &mut scratch))?
                .into_iter()
                .for_each(|problem| report.add(problem));
            step();
        }
        for id in self.bucket_ids() {
            let part = settled(|| self.check_bucket(id, &mut scratch))?;
            report.items += part.items;
            report.bytes += part.bytes;
            report.problem_count += part.problem_count - part.problems.len();
            part.problems.into_iter().for_each(|problem| report.add(problem));
            step();
        }
        for &tier in self.log.tiers() {
            if !self.has_room_to_clean(tier, &mut scratch)? {
                report.add(Problem::NoRoomToClean(tier));
            }
        }
        Ok(report)
    }

    pub fn check_steps(&self) -> usize {
        self.geometry.segments() + self.geometry.buckets
    }

    pub(super) fn check_segment(
        &self,
        id: SegmentId,
        scratch: &mut [u8],
    ) -> Result<Option<Problem>, Raced> {
        let snapshot = self.log.snapshot();
        let (segment, start) = (self.log.segment(id), self.log.start_of(id));
        let damaged = |part| Ok(Some(Problem::Segment { id, part }));
        if self.log.has_future_stamp(id) {
            return damaged("stamp");
        }
        let problem = match (segment.state(), self.log.extent(id)) {
            (State::Damaged(_), _) => return damaged("state"),
            (_, None) => return damaged("extent"),
            (State::Free | State::Absent, _) => None,
            (_, Some(extent)) if extent.stream == Stream::Index => None,
            (_, Some(extent)) => {
                let damage =
                    self.walk(start..start + extent.fill, scratch, |_| Ok::<_, Raced>(()))?;
                // A segment is stamped as freed just before its extent is emptied.
                if self.log.extent(id).is_none_or(|now| now.fill < extent.fill) {
                    return Err(Raced);
                }
                damage.map(|offset| Problem::Record { id, offset })
            }
        };
        self.log.confirm(snapshot, start).map(|()| problem)
    }

    fn check_bucket(&self, id: BucketId, scratch: &mut [u8]) -> Result<Report, Raced> {
        let mut report = Report::default();
        let snapshot = self.log.snapshot();
        if let Some(fault) = self.bucket_fault(id) {
            report.add(Problem::Bucket { id, fault });
        }
        let Some(table) = self.index.table(id) else { return Ok(report) };
        for place in table.live() {
            match self.entry_fault(table, place, snapshot, scratch)? {
                Ok(bytes) => {
                    report.items += u64::from(place.slot.kind() == Kind::Item);
                    report.bytes += bytes as u64;
                }
                Err(fault) => report.add(Problem::Entry { id, offset: place.slot.offset(), fault }),
            }
        }
        self.log.confirm(snapshot, table.offset).map(|()| report)
    }

    /// Confirms its own reads: a fault counts only if the table was not replaced meanwhile.
    pub(super) fn bucket_fault(&self, id: BucketId) -> Option<&'static str> {
        if self.index.lock(id).counter() >= EXHAUSTED_CAS {
            return Some("its cas tokens are used up");
        }
        let snapshot = self.log.snapshot();
        let Some(table) = self.index.table(id) else {
            return self.index.has_wild_descriptor(id).then_some("its table lies outside the log");
        };
        let fault = if !self.is_filled(table.offset..table.offset + table.bytes(), true) {
            "its table lies outside the index's segments"
        } else if !table.is_sound() {
            "its table is damaged"
        } else {
            return None;
        };
        (self.index.is_current(table) && self.log.confirm(snapshot, table.offset).is_ok())
            .then_some(fault)
    }

    /// The size of the entry's record, or what is wrong with it.
    pub(super) fn entry_fault(
        &self,
        table: Table<'_>,
        place: Place<'_>,
        snapshot: Snapshot,
        scratch: &mut [u8],
    ) -> Result<Result<usize, &'static str>, Raced> {
        let verdict = match self.load(place.slot.offset(), scratch) {
            Some(parsed) => self
                .record_fault(table, place, &parsed, snapshot)?
                .map_or(Ok(parsed.bytes.len()), Err),
            None => Err("refers to a damaged record"),
        };
        if verdict.is_err() {
            let now = Place::load(place.word).slot;
            if !self.index.is_current(table)
                || !now.is_live()
                || now.offset() != place.slot.offset()
            {
                return Err(Raced);
            }
            // A stamp in the future is reported with its segment, and must not stall the check.
            if !self.log.has_future_stamp(self.log.segment_of(now.offset())) {
                self.log.confirm(snapshot, now.offset())?;
            }
        }
        Ok(verdict)
    }

    fn record_fault(
        &self,
        table: Table<'_>,
        place: Place<'_>,
        parsed: &Parsed<'_>,
        snapshot: Snapshot,
    ) -> Result<Option<&'static str>, Raced> {
        let (record, key) = (parsed.record, parsed.key());
        Ok(
            if parsed.address.bucket != table.bucket
                || parsed.address.pattern != place.slot.pattern()
            {
                Some("refers to another key's record")
            } else if !self.is_filled(record.offset..record.offset + record.size(), false) {
                Some("refers to free space")
            } else if record.cas > self.index.lock(table.bucket).counter()
                || record.cas >= EXHAUSTED_CAS
            {
                Some("has a cas token that was never issued")
            } else if self
                .search(key, parsed.address)?
                .is_none_or(|first| !std::ptr::eq(first.place.word, place.word))
            {
                Some("is hidden from lookups")
            } else if record.form() == Form::Head
                && !self.has_all_chunks(&Found { place, record, snapshot }, parsed.key_hash)?
            {
                Some("has lost part of its value")
            } else {
                None
            },
        )
    }

    fn has_all_chunks(&self, head: &Found<'_>, key_hash: u64) -> Result<bool, Raced> {
        let manifest = self.manifest(*head, key_hash)?;
        let step = self.chunk_bytes(&manifest);
        for number in 0..self.chunk_count(&manifest) {
            let found = self.find(&self.chunk_key(&manifest.chunk(number)))?;
            if found.is_none_or(|chunk| {
                chunk.record.value_len() != step.min(manifest.len - number * step)
            }) {
                return Ok(false);
            }
        }
        Ok(manifest.intact)
    }

    /// A damaged extent is reported with its segment, and casts no doubt on what is in there.
    fn is_filled(&self, range: Range<usize>, with_tables: bool) -> bool {
        let id = self.log.segment_of(range.start);
        self.log.segment_id(id.index()).is_some()
            && !self.log.segment(id).state().is_unused()
            && self.log.extent(id).is_none_or(|extent| {
                (extent.stream == Stream::Index) == with_tables
                    && range.end <= self.log.start_of(id) + extent.fill
            })
    }
}
