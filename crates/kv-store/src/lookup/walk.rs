//! Reading a segment's records in order, from private copies.

use std::ops::Range;

use super::{ChunkName, settled};
use crate::format::LINE_BYTES;
use crate::index::Address;
use crate::log::{Extent, Form, Record, SegmentId};
use crate::{Error, Store};

/// The index lines of this many records are fetched at once. More would need too much stack.
const BATCH_RECORDS: usize = 16;
const SKIM_AHEAD: usize = 8;
const BATCH_BYTES: usize = 8 << 10;

/// A record whose checksum is right.
#[derive(Clone, Copy)]
pub(crate) struct Parsed<'b> {
    pub record: Record,
    pub bytes: &'b [u8],
    pub key_hash: u64,
    pub address: Address,
}

impl Parsed<'_> {
    pub fn key(&self) -> &[u8] {
        self.record.split(self.bytes).0
    }

    pub fn chunk_name(&self) -> Option<ChunkName> {
        ChunkName::parse(self.key()).filter(|_| self.record.form() == Form::Chunk)
    }
}

impl Store {
    /// Visits every record in the range, up to the first damaged one, whose offset it returns.
    pub(crate) fn walk<E>(
        &self,
        mut range: Range<usize>,
        scratch: &mut [u8],
        mut visit: impl FnMut(&Parsed<'_>) -> Result<(), E>,
    ) -> Result<Option<usize>, E> {
        while !range.is_empty() {
            let first_size = self.log.record_at(range.start).map_or(0, |record| record.size());
            let len = first_size.max(BATCH_BYTES).min(range.len()).min(scratch.len());
            self.heap.read(range.start, &mut scratch[..len]);
            let mut batch = [None; BATCH_RECORDS];
            let mut rest = &scratch[..len];
            for place in &mut batch {
                let Some(parsed) = self.parse(range.start, rest) else { break };
                self.index.prefetch(parsed.address);
                range.start += parsed.bytes.len();
                rest = &rest[parsed.bytes.len()..];
                *place = Some(parsed);
            }
            if batch[0].is_none() {
                return Ok(Some(range.start));
            }
            batch.iter().flatten().try_for_each(&mut visit)?;
        }
        Ok(None)
    }

    /// Visits the live records in the range, and reads only the headers and keys of the others. It
    /// verifies what it visits, but damage can make it miss records without noticing.
    pub(crate) fn skim<E>(
        &self,
        mut range: Range<usize>,
        scratch: &mut [u8],
        mut visit: impl FnMut(&Parsed<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        while !range.is_empty() {
            let mut batch = [None; BATCH_RECORDS];
            for place in &mut batch {
                let Some(record) =
                    self.log.record_at(range.start).filter(|record| record.size() <= range.len())
                else {
                    range.start = range.end;
                    break;
                };
                // Neighbours tend to have one size.
                self.heap.prefetch(range.start + SKIM_AHEAD * record.size());
                range.start += record.size();
                let key = &mut scratch[..record.key_len()];
                self.heap.read(record.key_offset(), key);
                *place = self.identify(&record, key).map(|(_, address)| (record, address));
            }
            // Side by side, their waits for the pages' addresses overlap.
            for &(_, address) in batch.iter().flatten() {
                self.index.prefetch_with_next(address);
            }
            for place in &mut batch {
                place.take_if(|(record, address)| {
                    matches!(self.locate(*address, record.offset), Ok(None))
                });
            }
            let mut live = batch.iter().flatten().map(|(record, _)| record).peekable();
            while let Some(record) = live.next() {
                if let Some(next) = live.peek() {
                    (0..next.size().min(BATCH_BYTES / 4))
                        .step_by(LINE_BYTES)
                        .for_each(|at| self.heap.prefetch(next.offset + at));
                }
                self.load(record.offset, scratch).as_ref().map_or(Ok(()), &mut visit)?;
            }
        }
        Ok(())
    }

    /// Visits the records of a whole segment that the index refers to, with their size and where they
    /// end in the segment. False if the segment is damaged.
    pub(crate) fn walk_live(
        &self,
        id: SegmentId,
        extent: Extent,
        scratch: &mut [u8],
        mut visit: impl FnMut(usize, usize),
    ) -> Result<bool, Error> {
        let start = self.log.start_of(id);
        let damage = self.walk(start..start + extent.fill, scratch, |parsed| {
            let (offset, size) = (parsed.record.offset, parsed.bytes.len());
            if settled(|| self.locate(parsed.address, offset))?.is_some() {
                visit(size, offset + size - start);
            }
            Ok::<_, Error>(())
        })?;
        Ok(damage.is_none())
    }

    /// The key's hash, and its place in the index.
    #[inline(always)]
    fn identify(&self, record: &Record, key: &[u8]) -> Option<(u64, Address)> {
        if record.form() == Form::Chunk {
            let name = ChunkName::parse(key)?;
            let key = self.chunk_key(&name);
            return Some((key.hash, key.address));
        }
        self.key(key).map(|key| (key.hash, key.address)).ok()
    }

    /// Copies and verifies the record at `offset`.
    pub(crate) fn load<'b>(&self, offset: usize, scratch: &'b mut [u8]) -> Option<Parsed<'b>> {
        let copy = scratch.get_mut(..self.log.record_at(offset)?.size())?;
        self.heap.read(offset, copy);
        self.parse(offset, copy)
    }

    #[inline]
    fn parse<'b>(&self, offset: usize, bytes: &'b [u8]) -> Option<Parsed<'b>> {
        let record = Record::parse(offset, bytes)?;
        let (key, value) = record.split(bytes);
        let (key_hash, address) = self.identify(&record, key)?;
        let parsed = Parsed { record, bytes: &bytes[..record.size()], key_hash, address };
        self.log.is_intact(record, key_hash, value).then_some(parsed)
    }
}
