//! Reading a segment file frame by frame, and finding the next frame after a bad one. No more than
//! one frame is in memory, and a block that the disk cannot read spoils only the frames in it.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::digest::Segment;
use crate::segment::{FRAME_HEADER_BYTES, FrameHead, HEADER_BYTES, Moment};

const WINDOW_BYTES: u64 = 1 << 20;
const BLOCK_BYTES: u64 = 4096;

pub(super) struct SoundFrame<'a> {
    pub moment: Moment,
    pub payload: &'a [u8],
    /// As they are in the file.
    pub bytes: &'a [u8],
}

/// One frame, or a stretch that has none.
pub(super) struct Piece<'a> {
    pub range: Range<u64>,
    /// Present if the frame's header is sound, even if its payload is not.
    pub head: Option<FrameHead>,
    pub sound: Option<SoundFrame<'a>>,
    pub read_error: Option<&'a io::Error>,
}

pub(super) struct Scanner<'a> {
    file: &'a dyn FileExt,
    segment: Segment,
    /// What has yet to be scanned.
    rest: Range<u64>,
    window: Vec<u8>,
    window_start: u64,
    /// These read as zeros.
    unreadable: Vec<(Range<u64>, io::Error)>,
}

impl<'a> Scanner<'a> {
    /// A frame begins at the start of the range.
    pub fn new(file: &'a dyn FileExt, segment: Segment, rest: Range<u64>) -> Self {
        debug_assert!(rest.start >= HEADER_BYTES as u64);
        Self { file, segment, rest, window: Vec::new(), window_start: 0, unreadable: Vec::new() }
    }

    /// `progress` is told the offset that has been reached, also during a long search.
    pub fn next_piece(&mut self, progress: &mut dyn FnMut(u64)) -> Option<Piece<'_>> {
        let Range { start, end: limit } = self.rest;
        if start >= limit {
            return None;
        }
        progress(start);
        let head = self.head_at(start);
        let end = match head {
            Some(head) => limit.min(start + head.bytes),
            None => {
                let mut later = (start..limit).step_by(8).skip(1).inspect(|&at| {
                    if at.is_multiple_of(WINDOW_BYTES) {
                        progress(at);
                    }
                });
                later.find(|&at| self.head_at(at).is_some()).unwrap_or(limit)
            }
        };
        self.rest.start = end;
        let held = head.map(|_| self.load(start..end));
        let sound = held.and_then(|held| {
            let bytes = &self.window[held];
            let (moment, payload) = self.segment.payload_in(start as usize, bytes)?;
            Some(SoundFrame { moment, payload, bytes })
        });
        let unreadable = self.unreadable.iter().find(|(it, _)| it.start < end && start < it.end);
        let read_error = unreadable.map(|(_, error)| error);
        Some(Piece {
            range: start..end,
            head,
            sound: sound.filter(|_| read_error.is_none()),
            read_error,
        })
    }

    fn head_at(&mut self, offset: u64) -> Option<FrameHead> {
        let held = self.load(offset..self.rest.end.min(offset + FRAME_HEADER_BYTES as u64));
        self.segment.frame_head(offset as usize, &self.window[held])
    }

    /// Returns where in the window those bytes are. Ranges come in the order of their starts.
    fn load(&mut self, range: Range<u64>) -> Range<usize> {
        if range.end > self.window_start + self.window.len() as u64 {
            let passed = ((range.start - self.window_start) as usize).min(self.window.len());
            self.window.drain(..passed);
            self.window_start = range.start;
            self.extend_to(range.end.max(range.start + WINDOW_BYTES).min(self.rest.end));
        }
        (range.start - self.window_start) as usize..(range.end - self.window_start) as usize
    }

    fn extend_to(&mut self, end: u64) {
        let (start, held) = (self.window_start, self.window.len());
        self.window.resize((end - start) as usize, 0);
        let mut at = start + held as u64;
        if self.file.read_exact_at(&mut self.window[held..], at).is_ok() {
            return;
        }
        while at < end {
            let block = at..end.min((at + 1).next_multiple_of(BLOCK_BYTES));
            let room =
                &mut self.window[(block.start - start) as usize..(block.end - start) as usize];
            at = block.end;
            match (self.file.read_exact_at(room, block.start), self.unreadable.last_mut()) {
                (Ok(()), _) => continue,
                // A running bookkeeper may cut off what it could not sync.
                (Err(error), _) if error.kind() == ErrorKind::UnexpectedEof => return,
                (Err(_), Some((last, _))) if last.end == block.start => last.end = block.end,
                (Err(error), _) => self.unreadable.push((block, error)),
            }
            room.fill(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEGMENT: Segment = Segment { number: 1, salt: 7, bytes: HEADER_BYTES as u64 };

    struct Disk {
        bytes: Vec<u8>,
        bad: Range<u64>,
    }

    impl FileExt for Disk {
        fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<usize> {
            if offset < self.bad.end && self.bad.start < offset + out.len() as u64 {
                return Err(io::Error::other("a bad sector"));
            }
            io::Read::read(&mut &self.bytes[offset as usize..], out)
        }

        fn write_at(&self, _: &[u8], _: u64) -> io::Result<usize> {
            Err(ErrorKind::ReadOnlyFilesystem.into())
        }
    }

    /// The file, and where its frames are.
    fn file_of(payloads: impl IntoIterator<Item = usize>) -> (Vec<u8>, Vec<Range<u64>>) {
        let (mut file, mut places) = (SEGMENT.header(), Vec::new());
        for len in payloads {
            let (start, mut frame) = (file.len(), vec![1; FRAME_HEADER_BYTES + len]);
            SEGMENT.seal_frame(start, Moment::default(), &mut frame);
            file.extend(frame);
            places.push(start as u64..file.len() as u64);
        }
        (file, places)
    }

    /// The sound frames, and how many pieces could not be read.
    fn scan(disk: &Disk) -> (Vec<Range<u64>>, usize) {
        let mut scanner = Scanner::new(disk, SEGMENT, HEADER_BYTES as u64..disk.bytes.len() as u64);
        let (mut sound, mut unreadable) = (Vec::new(), 0);
        while let Some(piece) = scanner.next_piece(&mut |_| ()) {
            unreadable += usize::from(piece.read_error.is_some());
            sound.extend(piece.sound.map(|_| piece.range));
        }
        (sound, unreadable)
    }

    #[test]
    fn a_changed_byte_costs_its_own_frame_and_no_other() {
        let (file, places) = file_of([16, 0, 64, 8]);
        for at in HEADER_BYTES..file.len() {
            let (mut bytes, mut expected) = (file.clone(), places.clone());
            bytes[at] ^= 0x10;
            expected.retain(|place| !place.contains(&(at as u64)));
            assert_eq!(scan(&Disk { bytes, bad: 0..0 }), (expected, 0), "byte {at}");
        }
    }

    #[test]
    fn a_block_that_cannot_be_read_costs_only_the_frames_in_it() {
        let (bytes, mut places) = file_of([3 << 20].into_iter().chain([10_000; 300]));
        let bad = 4 << 20..(4 << 20) + BLOCK_BYTES;
        places.retain(|place| place.end <= bad.start || bad.end <= place.start);
        let (sound, unreadable) = scan(&Disk { bytes, bad });
        assert_eq!(sound, places);
        assert!(unreadable > 0);
    }
}
