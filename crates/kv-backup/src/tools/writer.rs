//! Writing a log that is no copy of another, and that no existing heap can take for its own.

use std::fs::File;
use std::io::{self, Write};
use std::time::SystemTime;

use super::{Draft, random};
use crate::digest::{Digest, Segment};
use crate::entry::Entry;
use crate::segment::{FRAME_HEADER_BYTES, HEADER_BYTES, Moment};

const FRAME_BYTES: u64 = 256 << 10;

pub(super) struct LogWriter<'a> {
    draft: &'a mut Draft,
    segment_bytes: u64,
    ended: Vec<Segment>,
    open: Option<(Segment, File)>,
    /// Room for a header, and then the entries that wait for their frame.
    frame: Vec<u8>,
}

impl<'a> LogWriter<'a> {
    /// Its segments are as large as a bookkeeper's, which has to clean them.
    pub fn new(draft: &'a mut Draft, heap_bytes: u64) -> Self {
        let segment_bytes = crate::space::segment_bytes_for(heap_bytes);
        Self {
            draft,
            segment_bytes,
            ended: Vec::new(),
            open: None,
            frame: vec![0; FRAME_HEADER_BYTES],
        }
    }

    /// Writes one frame. The payload has its own clock step.
    pub fn copy_frame(&mut self, moment: Moment, payload: &[u8]) -> io::Result<()> {
        debug_assert_eq!(self.frame.len(), FRAME_HEADER_BYTES);
        self.frame.extend_from_slice(payload);
        self.write_frame(Moment { clock_step: 0, ..moment })
    }

    /// Entries that are tied stay in one frame.
    pub fn add(&mut self, entry: Entry<'_>, moment: Moment) -> io::Result<()> {
        entry.encode(&mut self.frame);
        let is_tied = matches!(entry, Entry::Item { is_tied_to_next: true, .. });
        if is_tied || (self.frame.len() as u64) < FRAME_BYTES.min(self.segment_bytes / 4) {
            return Ok(());
        }
        self.write_frame(moment)
    }

    fn write_frame(&mut self, moment: Moment) -> io::Result<()> {
        if self.open.as_ref().is_some_and(|(segment, _)| segment.bytes >= self.segment_bytes) {
            self.end_segment()?;
        }
        let (segment, file) = match &mut self.open {
            Some(open) => open,
            None => {
                let number = self.ended.len() as u64 + 1;
                let segment = Segment { number, salt: random(), bytes: HEADER_BYTES as u64 };
                let mut file = self.draft.create_file(&segment.file_name())?;
                file.write_all(&segment.header())?;
                self.open.insert((segment, file))
            }
        };
        // The frame says that all before it is synced, which is true by the time there is a digest.
        segment.seal_frame(segment.bytes as usize, moment, &mut self.frame);
        file.write_all(&self.frame)?;
        segment.bytes += self.frame.len() as u64;
        self.frame.truncate(FRAME_HEADER_BYTES);
        Ok(())
    }

    fn end_segment(&mut self) -> io::Result<()> {
        let Some((segment, file)) = self.open.take() else { return Ok(()) };
        self.ended.push(segment);
        file.sync_all()
    }

    /// Returns the log's size. A restore takes the flush word and the clock from `last`.
    pub fn publish(
        mut self,
        last: Moment,
        pool: &str,
        seed: u64,
        heap_bytes: u64,
    ) -> io::Result<u64> {
        self.write_frame(last)?;
        // An empty frame, so that damage to the one before is not taken for a torn tail.
        self.write_frame(last)?;
        self.end_segment()?;
        let generation = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let (pool, segments) = (pool.into(), self.ended);
        let digest = Digest { pool, seed, heap_id: random(), heap_bytes, generation, segments };
        self.draft.publish(&digest, None)?;
        Ok(digest.segments.iter().map(|segment| segment.bytes).sum())
    }
}
