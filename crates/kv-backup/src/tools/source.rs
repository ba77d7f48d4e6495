//! Opening a log that a bookkeeper may be writing. All its files are opened at once, and their
//! lengths noted, so whatever is appended or removed later changes nothing for the reader.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::draft::UNFINISHED_MARK;
use super::files::names_in;
use crate::digest::{self, Digest, Segment, Unreadable};
use crate::history::{self, History};
use crate::segment::{self, FRAME_HEADER_BYTES, HEADER_BYTES};

/// Several times the longest digest.
const LONGEST_SMALL_FILE_BYTES: u64 = 32 << 20;
const ATTEMPTS: usize = 1000;

pub(super) enum DigestFault {
    Missing,
    Unfinished,
    Io(io::Error),
    Unreadable(Unreadable),
}

/// What is known of a segment's length.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    /// It has just the listed bytes.
    Sealed,
    /// It has at least those, and a later segment shows that it was ended.
    Unlisted,
    /// It has at least those, and may have a torn tail.
    Open,
}

pub(super) struct Part {
    pub segment: Segment,
    pub end: End,
    /// With its length.
    pub file: io::Result<(File, u64)>,
}

impl Part {
    /// How much of the file belongs to the log.
    pub fn len(&self) -> u64 {
        let len = self.file.as_ref().map_or(0, |&(_, len)| len);
        if self.end == End::Sealed { len.min(self.segment.bytes) } else { len }
    }
}

pub(super) struct Source {
    pub folder: PathBuf,
    pub digest: Result<Digest, DigestFault>,
    pub digest_bytes: Vec<u8>,
    /// With its bytes. The error says what is wrong with it.
    pub history: Option<Result<(History, Vec<u8>), String>>,
    /// The oldest first.
    pub parts: Vec<Part>,
    /// The numbers of the segments that are later than any in the digest.
    pub unlisted: Vec<u64>,
}

/// Opening anything else could hang.
fn open_plain(path: &Path) -> io::Result<(File, u64)> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a plain file"));
    }
    let file = File::open(path)?;
    let len = file.metadata()?.len();
    Ok((file, len))
}

fn read_small(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open_plain(path)?.0.take(LONGEST_SMALL_FILE_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn read_history(folder: &Path) -> Option<Result<(History, Vec<u8>), String>> {
    Some(match read_small(&folder.join(history::NAME)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return None,
        Err(error) => Err(format!("cannot be read: {error}")),
        Ok(bytes) => match History::decode(&bytes) {
            Some(history) => Ok((history, bytes)),
            None => Err("fails its checksum".into()),
        },
    })
}

impl Source {
    /// Only a folder that cannot be listed is an error.
    pub fn open(folder: &Path) -> io::Result<Self> {
        for _ in 0..ATTEMPTS {
            let mut source = Self::read_lists(folder)?;
            // Or the history could be that of a later digest.
            if source.has_new_digest() {
                continue;
            }
            source.open_listed();
            if source.parts.iter().all(|part| part.file.is_ok()) || !source.has_new_digest() {
                return Ok(source);
            }
        }
        Err(io::Error::other("its files are replaced faster than they can be opened"))
    }

    fn read_lists(folder: &Path) -> io::Result<Self> {
        let (digest, digest_bytes) = match read_small(&folder.join(digest::NAME)) {
            Ok(bytes) if bytes == UNFINISHED_MARK => (Err(DigestFault::Unfinished), bytes),
            Ok(bytes) => (Digest::decode(&bytes).map_err(DigestFault::Unreadable), bytes),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                (Err(DigestFault::Missing), Vec::new())
            }
            Err(error) => (Err(DigestFault::Io(error)), Vec::new()),
        };
        let history = read_history(folder);
        let last = digest.as_ref().ok().and_then(|it| Some(it.segments.last()?.number));
        // The bookkeeper makes a segment before it lists it, but writes no frame to it until then.
        let has_frames = |name: &str| {
            fs::metadata(folder.join(name)).is_ok_and(|status| status.len() > HEADER_BYTES as u64)
        };
        let unlisted = names_in(folder)?.into_iter().filter_map(|name| {
            let number = segment::number_of(&name).filter(|&number| Some(number) > last)?;
            (digest.is_err() || has_frames(&name)).then_some(number)
        });
        let unlisted = unlisted.collect();
        Ok(Self {
            folder: folder.into(),
            digest,
            digest_bytes,
            history,
            parts: Vec::new(),
            unlisted,
        })
    }

    fn open_listed(&mut self) {
        for &segment in self.digest.iter().flat_map(|digest| &digest.segments) {
            let file = open_plain(&self.folder.join(segment.file_name()));
            self.parts.push(Part { segment, end: End::Sealed, file });
        }
        if let Some(last) = self.parts.last_mut() {
            last.end = End::Open;
        }
    }

    fn has_new_digest(&self) -> bool {
        match read_small(&self.folder.join(digest::NAME)) {
            Ok(bytes) => bytes != self.digest_bytes,
            Err(error) => error.kind() == ErrorKind::NotFound && !self.digest_bytes.is_empty(),
        }
    }

    pub fn sound_history(&self) -> Option<&History> {
        Some(&self.history.as_ref()?.as_ref().ok()?.0)
    }

    pub fn is_incomplete(&self) -> bool {
        let Some(mut history) = self.sound_history().cloned() else { return false };
        if let Some(head) = self.digest.as_ref().ok().and_then(|digest| digest.segments.last()) {
            history.end_with(head);
        }
        history.is_incomplete
    }

    pub fn bytes(&self) -> u64 {
        self.parts.iter().map(Part::len).sum()
    }

    /// Adds the segments that no digest lists to the parts.
    pub fn open_unlisted(&mut self) {
        for &number in &self.unlisted {
            let mut segment = Segment { number, salt: 0, bytes: HEADER_BYTES as u64 };
            let file = open_plain(&self.folder.join(segment.file_name()));
            if let Ok((file, _)) = &file {
                segment.salt = find_salt(file, segment, &self.digest_bytes);
            }
            if let Some(last) = self.parts.last_mut() {
                last.end = End::Unlisted;
            }
            self.parts.push(Part { segment, end: End::Open, file });
        }
    }
}

/// No frame can be checked without the salt. If the one in the header does not fit the first frame,
/// a damaged digest may still have it, or it may be one byte away.
fn find_salt(file: &File, segment: Segment, damaged_digest: &[u8]) -> u64 {
    let mut start = [0; HEADER_BYTES + FRAME_HEADER_BYTES];
    let _ = file.read_at(&mut start, 0);
    let (header, frame) = start.split_at(HEADER_BYTES);
    let word = |bytes: &[u8]| bytes.last_chunk().map_or(0, |word| u64::from_le_bytes(*word));
    let (written, number) = (word(header), segment.number.to_le_bytes());
    let listed = damaged_digest.windows(16).filter(|pair| pair.starts_with(&number)).map(word);
    let near = (0..8).flat_map(|byte| (1..=255).map(move |bits: u64| written ^ bits << (8 * byte)));
    let fits = |&salt: &u64| Segment { salt, ..segment }.frame_head(HEADER_BYTES, frame).is_some();
    [written].into_iter().chain(listed).chain(near).find(fits).unwrap_or(written)
}
