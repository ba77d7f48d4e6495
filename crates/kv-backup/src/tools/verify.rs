//! Checking a log, and changing nothing.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::faults::Findings;
use super::items::Items;
use super::source::{DigestFault, Source};
use super::{Fault, Progress, Utc};

/// Some tens of MiB. With more keys, the items are counted in a sample.
const KEYS_FOLLOWED: usize = 400_000;
const EACCES: i32 = 13;
const ENFILE: i32 = 23;
const EMFILE: i32 = 24;

#[derive(Debug)]
pub struct Verified {
    /// The log is sound if there is none.
    pub faults: Vec<Fault>,
    pub torn_tail: Option<(PathBuf, Range<u64>)>,
    /// How many segments are later than the digest, and would be ignored.
    pub unlisted: usize,
    pub pool: Option<String>,
    pub heap_bytes: Option<u64>,
    pub last_written: Option<Utc>,
    pub segments: usize,
    pub bytes: u64,
    /// That a restore would bring back now, if the log is sound.
    pub items: u64,
    pub are_items_estimated: bool,
}

/// Fails with `NotFound` if the folder is missing, or has nothing of a log.
pub fn verify(folder: &Path, progress: Progress<'_>) -> io::Result<Verified> {
    let source = open_log(folder, false)?;
    let (digest, mut last) = (source.digest.as_ref().ok(), None);
    let mut items = Items::new(digest.map_or(0, |it| it.seed), KEYS_FOLLOWED);
    let findings = Findings::of(&source, progress, &mut |frame, is_cut_off| {
        if !is_cut_off {
            items.add_frame(frame.payload);
            last = Some(frame.moment);
        }
        Ok(())
    })?;
    let sampled = items.all().filter(|(_, it)| it.counts_now(last.unwrap_or_default())).count();
    Ok(Verified {
        faults: findings.faults,
        torn_tail: findings.torn_tail,
        unlisted: digest.map_or(0, |_| source.unlisted.len()),
        pool: digest.map(|it| it.pool.clone()),
        heap_bytes: digest.map(|it| it.heap_bytes),
        last_written: last.map(Utc::of),
        segments: source.parts.len(),
        bytes: source.bytes(),
        items: (sampled as u64) << items.halvings,
        are_items_estimated: items.halvings > 0,
    })
}

/// Opens the unlisted segments too if asked, or if there is no digest.
pub(super) fn open_log(folder: &Path, with_unlisted: bool) -> io::Result<Source> {
    let mut source = Source::open(folder)?;
    if with_unlisted || source.digest.is_err() {
        source.open_unlisted();
    }
    let of_digest = match &source.digest {
        Err(DigestFault::Missing) if source.unlisted.is_empty() => {
            return Err(io::Error::new(
                ErrorKind::NotFound,
                "it has neither a digest nor a segment",
            ));
        }
        Err(DigestFault::Io(error)) => Some(error),
        _ => None,
    };
    let errors = source.parts.iter().filter_map(|part| part.file.as_ref().err()).chain(of_digest);
    // These are no faults of the log's.
    let own =
        errors.filter_map(io::Error::raw_os_error).find(|it| [EACCES, ENFILE, EMFILE].contains(it));
    own.map_or(Ok(source), |code| Err(io::Error::from_raw_os_error(code)))
}
