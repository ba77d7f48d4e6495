//! Making a sound log of what is sound in a damaged one, which is read only once.
//!
//! An entry counts unless a later one has its hash. So an item whose last entry comes after all that
//! is lost is right, and any other is **doubtful**: a lost entry may have deleted or replaced it.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use kv_store::Geometry;

use super::faults::Findings;
use super::items::{Items, Latest};
use super::source::{DigestFault, Source};
use super::verify::open_log;
use super::writer::LogWriter;
use super::{Draft, Fault, Progress, Utc, random};
use crate::digest::{self, Unreadable};
use crate::entry::Entry;
use crate::segment::Moment;

/// For a log that no longer says how large its heap was.
const LEAST_HEAP_BYTES: u64 = 64 << 20;
/// A record's header and its share of the index, roughly.
const ITEM_OVERHEAD_BYTES: u64 = 48;

pub struct Salvaged {
    pub faults: Vec<Fault>,
    pub torn_tail: Option<(PathBuf, Range<u64>)>,
    /// How many segments were taken that no digest lists.
    pub unlisted: usize,
    pub lacks_digest: bool,
    /// It may have said that the log is incomplete.
    pub has_damaged_history: bool,
    /// Whether the log has the pool's name that the caller gave, for lack of its own.
    pub lacks_name: bool,
    /// How many tombstones hide nothing any more, because the seed is lost.
    pub void_tombstones: u64,
    pub pool: String,
    pub heap_bytes: u64,
    pub last_written: Option<Utc>,
    pub bytes: u64,
    /// With the doubtful ones, even if those were dropped.
    pub items: u64,
    pub doubtful: u64,
    to: PathBuf,
    latest: Items,
    last: Moment,
    /// The items in this many frames are doubtful.
    doubtful_frames: u64,
}

impl Salvaged {
    /// Whether the new log is known to restore all that the old one should have.
    pub fn is_whole(&self) -> bool {
        !self.lacks_digest
            && !self.has_damaged_history
            && self.unlisted == 0
            && self.faults.iter().all(|it| it.loss.is_none())
    }

    /// Reads the new log for them.
    pub fn list_doubtful(
        mut self,
        progress: Progress<'_>,
        mut each: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut number = 0;
        Findings::of(&Source::open(&self.to)?, progress, &mut |frame, _| {
            for entry in Entry::all_in(frame.payload).take_while(|_| number < self.doubtful_frames)
            {
                if let Entry::Item { key, item, .. } = entry
                    && self
                        .latest
                        .take(key, number, item.cas)
                        .is_some_and(|it| it.counts_now(self.last))
                {
                    each(key)?;
                }
            }
            number += 1;
            Ok(())
        })?;
        Ok(())
    }
}

/// `pool` is the name for a log that has lost its own. It fails if no frame is sound.
pub fn salvage(
    from: &Path,
    to: &Path,
    pool: &str,
    drops_doubtful: bool,
    progress: Progress<'_>,
) -> io::Result<Salvaged> {
    let source = open_original(from, to)?;
    let (digest, history) = (source.digest.as_ref().ok(), source.sound_history());
    let known = digest.map(|it| (it.seed, &*it.pool)).or(history.map(|it| (it.seed, &*it.pool)));
    // Most of a damaged digest is still right, and a wrong seed is no worse than a random one.
    let guess = || digest::seed_in(&source.digest_bytes).unwrap_or_else(random);
    let (seed, pool) = known.unwrap_or_else(|| (guess(), pool));
    let known_bytes = digest.map(|it| it.heap_bytes);

    let mut files = source.parts.iter().filter_map(|part| part.file.as_ref().ok());
    let owner = files.next().map_or_else(|| from.metadata(), |(file, _)| file.metadata())?;
    let mut draft = Draft::create(to, owner)?;
    let mut writer =
        LogWriter::new(&mut draft, known_bytes.unwrap_or(LEAST_HEAP_BYTES.max(source.bytes() / 4)));
    let mut latest = Items::new(seed, usize::MAX);
    let findings = Findings::of(&source, progress, &mut |frame, _| {
        latest.add_frame(frame.payload);
        writer.copy_frame(frame.moment, frame.payload)
    })?;
    if let (0, Some(fault)) = (findings.frames, findings.faults.first()) {
        return Err(io::Error::other(format!("nothing in it is sound: {fault}")));
    }

    let lacks_seed = known.is_none() && !latest.has_matched_tombstone;
    let losses = findings.faults.iter().filter_map(|fault| Some(fault.loss?.frames_before));
    let doubtful_frames =
        losses.chain(lacks_seed.then_some(latest.frames_with_tombstones)).max().unwrap_or(0);
    let last = findings.last_moment.unwrap_or_default();
    if drops_doubtful {
        for (hash, _) in latest.all().filter(|(_, it)| it.frame < doubtful_frames) {
            writer.add(Entry::Tombstone { hash }, last)?;
        }
    }
    let live = || latest.all().map(|(_, it)| it).filter(|it| it.counts_now(last));
    let heap_bytes = known_bytes.unwrap_or_else(|| heap_for(live()));
    Ok(Salvaged {
        bytes: writer.publish(last, pool, seed, heap_bytes)?,
        items: live().count() as u64,
        doubtful: live().filter(|it| it.frame < doubtful_frames).count() as u64,
        faults: findings.faults,
        torn_tail: findings.torn_tail,
        unlisted: source.unlisted.len(),
        lacks_digest: digest.is_none(),
        has_damaged_history: matches!(source.history, Some(Err(_))),
        lacks_name: known.is_none(),
        void_tombstones: if lacks_seed { latest.tombstones } else { 0 },
        pool: pool.into(),
        heap_bytes,
        last_written: findings.last_moment.map(Utc::of),
        to: to.into(),
        latest,
        last,
        doubtful_frames,
    })
}

fn open_original(from: &Path, to: &Path) -> io::Result<Source> {
    let source = open_log(from, true)?;
    if let Err(DigestFault::Unreadable(Unreadable::Newer(version))) = source.digest {
        return Err(io::Error::other(format!("it has format {version}; upgrade libkv")));
    }
    let (from, to) = (from.canonicalize()?, std::path::absolute(to)?);
    if to.ancestors().find_map(|it| it.canonicalize().ok()).is_some_and(|it| it.starts_with(from)) {
        return Err(io::Error::other("the new folder would lie inside it; name one elsewhere"));
    }
    Ok(source)
}

/// Twice what the items take, since no value may be larger than half the heap.
fn heap_for<'a>(items: impl Iterator<Item = &'a Latest>) -> u64 {
    let bytes: u64 = items.map(|it| u64::from(it.bytes) + ITEM_OVERHEAD_BYTES).sum();
    (2 * bytes + LEAST_HEAP_BYTES).next_multiple_of(1 << 20).min(Geometry::MAX_HEAP_BYTES as u64)
}
