//! Reading a whole log through, and noting what is wrong with it.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::scan::{Scanner, SoundFrame};
use super::source::{DigestFault, End, Part, Source};
use super::{Progress, Utc};
use crate::digest::{self, Unreadable};
use crate::history;
use crate::segment::{FRAME_HEADER_BYTES, HEADER_BYTES, Moment};

const FIRST_FRAME: u64 = HEADER_BYTES as u64;

#[derive(Clone, Debug)]
pub struct Fault {
    pub path: PathBuf,
    /// `None` for the whole file.
    pub bytes: Option<Range<u64>>,
    /// Follows the file's name in a sentence.
    pub what: String,
    /// `None` if it has cost no entry.
    pub loss: Option<Loss>,
}

/// When the sound frames on both sides of the lost ones were written.
#[derive(Clone, Copy, Debug)]
pub struct Loss {
    pub after: Option<Utc>,
    pub before: Option<Utc>,
    /// How many sound frames come before it.
    pub(super) frames_before: u64,
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?} {}", self.path, self.what)?;
        self.bytes.iter().try_for_each(|it| write!(out, ", at bytes {} to {}", it.start, it.end))
    }
}

#[derive(Default)]
pub(super) struct Findings {
    pub faults: Vec<Fault>,
    /// From the first frame that a restore would cut off, to the file's end.
    pub torn_tail: Option<(PathBuf, Range<u64>)>,
    /// By the last sound header, whose frame may be bad. So damage rarely undoes a flush.
    pub last_moment: Option<Moment>,
    pub frames: u64,
    last_frame_time: Option<Utc>,
    /// The faults from here on have had no sound frame after them yet.
    undated: usize,
}

/// Gets each sound frame, and whether it comes after a bad one in the last segment.
pub(super) type Visitor<'a> = &'a mut dyn FnMut(&SoundFrame<'_>, bool) -> io::Result<()>;

impl Findings {
    /// Only the visitor's errors are errors.
    pub fn of(source: &Source, progress: Progress<'_>, visit: Visitor<'_>) -> io::Result<Self> {
        let mut findings = Self::default();
        findings.check_lists(source);
        let (mut done, all, mut previous) = (0, source.bytes(), None::<u64>);
        for part in &source.parts {
            let (number, path) =
                (part.segment.number, source.folder.join(part.segment.file_name()));
            if let Some(previous) = previous.replace(number)
                && number > previous + 1
                && source.unlisted.binary_search(&number).is_ok()
            {
                let what = format!("follows segment {previous}, so those between may be missing");
                findings.add(path.clone(), None, what, true);
            }
            match &part.file {
                Ok((file, _)) => {
                    findings.read(part, file, path, &mut |at| progress(done + at, all), visit)?
                }
                Err(error) => {
                    let what = match error.kind() {
                        ErrorKind::NotFound => "is missing".into(),
                        _ => format!("cannot be read: {error}"),
                    };
                    let bytes = (part.end == End::Sealed).then_some(0..part.segment.bytes);
                    findings.add(path, bytes, what, true);
                }
            }
            done += part.len();
        }
        // What has not been written yet is lost after all that has.
        if source.is_incomplete() {
            let what = "says that the log is incomplete: it was being written again from the heap";
            findings.add(source.folder.join(history::NAME), None, what.into(), true);
        }
        if let Err(DigestFault::Unfinished) = source.digest {
            let what = "marks a snapshot or a salvage that has not been finished";
            findings.add(source.folder.join(digest::NAME), None, what.into(), true);
        }
        Ok(findings)
    }

    fn check_lists(&mut self, source: &Source) {
        let what = match &source.digest {
            Ok(_) | Err(DigestFault::Unfinished) => None,
            Err(DigestFault::Missing) => Some("is missing".into()),
            Err(DigestFault::Io(error)) => Some(format!("cannot be read: {error}")),
            Err(DigestFault::Unreadable(why)) => Some(match why {
                Unreadable::Damaged => "fails its checksum".into(),
                Unreadable::Foreign => "does not begin as libkv's digests do".into(),
                Unreadable::Newer(version) => format!("has format {version}; upgrade libkv"),
            }),
        };
        if let Some(what) = what {
            self.add(source.folder.join(digest::NAME), None, what, false);
        }
        if let Some(Err(what)) = &source.history {
            self.add(source.folder.join(history::NAME), None, what.clone(), false);
        }
    }

    fn add(&mut self, path: PathBuf, bytes: Option<Range<u64>>, what: String, loses: bool) {
        let loss = Loss { after: self.last_frame_time, before: None, frames_before: self.frames };
        self.faults.push(Fault { path, bytes, what, loss: loses.then_some(loss) });
    }

    fn read(
        &mut self,
        part: &Part,
        file: &File,
        path: PathBuf,
        progress: &mut dyn FnMut(u64),
        visit: Visitor<'_>,
    ) -> io::Result<()> {
        let (len, mut header) = (part.len(), [0; HEADER_BYTES]);
        let has_header =
            file.read_exact_at(&mut header, 0).is_ok() && part.segment.header() == header;
        if !has_header && len >= FIRST_FRAME {
            self.add(path.clone(), Some(0..FIRST_FRAME), "has a wrong header".into(), false);
        }
        let mut scanner = Scanner::new(file, part.segment, FIRST_FRAME..len);
        let (mut synced, first_fault) = (part.segment.bytes, self.faults.len());
        while let Some(piece) = scanner.next_piece(progress) {
            if let Some(head) = piece.head {
                synced = synced.max(head.synced);
                let clock_step = self.last_moment.map_or(0, |it| it.clock_step);
                self.last_moment = Some(Moment { clock_step, ..head.moment });
            }
            if let Some(frame) = &piece.sound {
                self.note_sound(frame.moment);
                visit(frame, part.end == End::Open && self.faults.len() > first_fault)?;
                continue;
            }
            let what = match piece.read_error {
                Some(error) => {
                    // It may hide any mark, so it is no torn tail.
                    synced = synced.max(piece.range.end);
                    format!("cannot be read: {error}")
                }
                None if piece.head.is_some() => "has a bad frame".into(),
                None => "has no sound frame".into(),
            };
            // An empty frame has only a flush word, which any later frame makes up for.
            let is_empty = piece.range.end - piece.range.start == FRAME_HEADER_BYTES as u64;
            let may_be_last = piece.range.end == len && part.end != End::Sealed;
            self.add(path.clone(), Some(piece.range.clone()), what, !is_empty || may_be_last);
        }
        if part.end == End::Open {
            let start_of = |fault: &Fault| fault.bytes.as_ref().map_or(0, |bytes| bytes.start);
            let damaged = self.faults[first_fault..].partition_point(|it| start_of(it) < synced);
            let torn = self.faults.split_off(first_fault + damaged);
            self.torn_tail = torn.first().map(|first| (path.clone(), start_of(first)..len));
        }
        if len < synced {
            self.add(path, Some(len..synced), "lacks its end".into(), true);
        }
        Ok(())
    }

    fn note_sound(&mut self, moment: Moment) {
        let time = Some(Utc::of(moment));
        let undated = self.faults.iter_mut().skip(self.undated);
        undated.filter_map(|fault| fault.loss.as_mut()).for_each(|loss| loss.before = time);
        (self.undated, self.last_frame_time) = (self.faults.len(), time);
        (self.last_moment, self.frames) = (Some(moment), self.frames + 1);
    }
}
