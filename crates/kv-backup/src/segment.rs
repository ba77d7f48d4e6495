//! A segment file: a header, and then frames, each padded to a multiple of eight bytes.

use std::mem::offset_of;

use kv_store::FlushState;
use rapidhash::v3::{RapidSecrets, rapidhash_v3_seeded};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::FORMAT_VERSION;
use crate::digest::Segment;

pub(crate) const HEADER_BYTES: usize = 32;
pub(crate) const FRAME_HEADER_BYTES: usize = size_of::<FrameHeader>();

/// The heap's state after the frame's entries were read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Moment {
    pub flush: FlushState,
    /// By the heap's clock, as all times in the log are.
    pub second: u32,
    /// How far the wall clock was ahead of that.
    pub clock_step: i32,
}

/// A clock step that is not zero starts the payload, disguised as a tombstone whose hash has the
/// step in its low half and this in its high half. So format 1 carries it.
const STEP_MARK: [u8; 4] = *b"step";

fn clock_step_in(payload: &[u8]) -> i32 {
    match payload {
        [0, a, b, c, d, rest @ ..] if rest.starts_with(&STEP_MARK) => {
            i32::from_le_bytes([*a, *b, *c, *d])
        }
        _ => 0,
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct FrameHeader {
    payload_len: u32,
    second: u32,
    flush: u64,
    /// How much of the file had been synced when this was written. Damage before that is no torn tail.
    synced: u64,
    payload_checksum: u64,
    checksum: u64,
}

pub(crate) struct Frame<'a> {
    pub moment: Moment,
    pub payload: &'a [u8],
    pub start: usize,
    pub end: usize,
    /// How much of the file had been synced when it was written.
    pub synced: usize,
}

impl Frame<'_> {
    /// Whether it only says that all before it is on disk.
    pub fn marks_a_sync(&self) -> bool {
        let step_bytes = if self.moment.clock_step == 0 { 0 } else { 9 };
        self.synced == self.start && self.payload.len() == step_bytes
    }
}

pub(crate) fn file_name(number: u64) -> String {
    format!("{number:012}.seg")
}

pub(crate) fn number_of(file_name: &str) -> Option<u64> {
    file_name.strip_suffix(".seg").filter(|digits| digits.len() == 12)?.parse().ok()
}

impl Segment {
    pub fn file_name(&self) -> String {
        file_name(self.number)
    }

    /// The segment that a file claims to be.
    pub fn named_by(number: u64, file: &[u8]) -> Self {
        let salt = file.get(HEADER_BYTES - 8..).and_then(|rest| rest.first_chunk());
        Self { number, salt: salt.map_or(0, |salt| u64::from_le_bytes(*salt)), bytes: 0 }
    }

    pub fn header(&self) -> Vec<u8> {
        [b"libkv\0sg", [FORMAT_VERSION.into(), self.number, self.salt].as_bytes()].concat()
    }

    fn checksum(&self, offset: usize, bytes: &[u8]) -> u64 {
        rapidhash_v3_seeded(bytes, &RapidSecrets::seed_cpp(self.salt ^ offset as u64))
    }

    /// Makes a frame of `bytes`, which is room for the header and then the payload.
    pub fn seal_frame(&self, offset: usize, moment: Moment, bytes: &mut Vec<u8>) {
        debug_assert!(offset.is_multiple_of(8) && offset >= HEADER_BYTES);
        debug_assert!(self.bytes <= offset as u64, "more is synced than was written");
        if moment.clock_step != 0 {
            let entry = [&[0][..], &moment.clock_step.to_le_bytes(), &STEP_MARK].concat();
            bytes.splice(FRAME_HEADER_BYTES..FRAME_HEADER_BYTES, entry);
        }
        let (room, payload) = bytes.split_at_mut(FRAME_HEADER_BYTES);
        let mut header = FrameHeader {
            payload_len: payload.len() as u32,
            second: moment.second,
            flush: moment.flush.0,
            synced: self.bytes,
            payload_checksum: self.checksum(offset, payload),
            checksum: 0,
        };
        header.checksum = self.header_checksum(offset, &header);
        room.copy_from_slice(header.as_bytes());
        bytes.resize(bytes.len().next_multiple_of(8), 0);
    }

    fn header_checksum(&self, offset: usize, header: &FrameHeader) -> u64 {
        self.checksum(offset, &header.as_bytes()[..offset_of!(FrameHeader, checksum)])
    }

    fn frame_header(&self, file: &[u8], offset: usize) -> Option<FrameHeader> {
        self.header_in(offset, file.get(offset..)?)
    }

    /// The frames up to the first that is not whole. Only `verify` looks at their payloads.
    pub fn frames<'a>(self, file: &'a [u8], verify: bool) -> impl Iterator<Item = Frame<'a>> {
        let mut offset = HEADER_BYTES;
        std::iter::from_fn(move || {
            let header = self.frame_header(file, offset)?;
            let (start, len) = (offset + FRAME_HEADER_BYTES, header.payload_len as usize);
            let payload = &file.get(start..start + len.next_multiple_of(8))?[..len];
            if verify && header.payload_checksum != self.checksum(offset, payload) {
                return None;
            }
            offset = start + len.next_multiple_of(8);
            let moment = Moment {
                flush: FlushState(header.flush),
                second: header.second,
                clock_step: clock_step_in(payload),
            };
            let (start, synced) = (start - FRAME_HEADER_BYTES, header.synced as usize);
            Some(Frame { moment, payload, start, end: offset, synced })
        })
    }

    /// How many of the file's first bytes are sound.
    pub fn sound_bytes(&self, file: &[u8]) -> usize {
        if !file.starts_with(&self.header()) {
            return 0;
        }
        self.frames(file, true).last().map_or(HEADER_BYTES, |frame| frame.end)
    }

    /// How much had been synced, by the word of any frame from `offset` on.
    pub fn once_synced(&self, file: &[u8], offset: usize) -> usize {
        let headers = (offset..file.len()).step_by(8).filter_map(|at| self.frame_header(file, at));
        headers.map(|header| header.synced as usize).fold(HEADER_BYTES, usize::max)
    }
}

/// What a sound header says of its frame.
#[derive(Clone, Copy)]
pub(crate) struct FrameHead {
    /// Without the clock step, which is in the payload.
    pub moment: Moment,
    /// With the header and the padding.
    pub bytes: u64,
    pub synced: u64,
}

pub(crate) fn has_clock_step(payload: &[u8]) -> bool {
    clock_step_in(payload) != 0
}

/// For a reader that does not have the whole file: `bytes` are those from `offset` on.
impl Segment {
    fn header_in(&self, offset: usize, bytes: &[u8]) -> Option<FrameHeader> {
        let (header, _) = FrameHeader::read_from_prefix(bytes).ok()?;
        (header.checksum == self.header_checksum(offset, &header)).then_some(header)
    }

    pub fn frame_head(&self, offset: usize, bytes: &[u8]) -> Option<FrameHead> {
        let FrameHeader { payload_len, second, flush, synced, .. } =
            self.header_in(offset, bytes)?;
        let moment = Moment { flush: FlushState(flush), second, clock_step: 0 };
        let bytes = FRAME_HEADER_BYTES as u64 + u64::from(payload_len).next_multiple_of(8);
        Some(FrameHead { moment, bytes, synced })
    }

    /// `None` unless the whole frame is there, and sound.
    pub fn payload_in<'a>(&self, offset: usize, bytes: &'a [u8]) -> Option<(Moment, &'a [u8])> {
        let header = self.header_in(offset, bytes)?;
        let len = header.payload_len as usize;
        let payload = &bytes[FRAME_HEADER_BYTES..].get(..len.next_multiple_of(8))?[..len];
        let (flush, clock_step) = (FlushState(header.flush), clock_step_in(payload));
        let moment = Moment { flush, second: header.second, clock_step };
        (header.payload_checksum == self.checksum(offset, payload)).then_some((moment, payload))
    }
}
