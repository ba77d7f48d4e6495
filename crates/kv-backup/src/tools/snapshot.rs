//! Copying a log that is being written, as a power cut at one moment would have left it.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use kv_store::Store;

use super::scan::Scanner;
use super::source::{End, Part, Source};
use super::{Draft, Progress};
use crate::digest::{Digest, Segment};
use crate::segment::HEADER_BYTES;

/// A replica that takes longer to open is taken to hang. It gets less time if another will do.
const OPEN_TIMEOUT: Duration = Duration::from_secs(20);
const SPARE_TIMEOUT: Duration = Duration::from_secs(2);

/// What a replica must have, by the word of the heap.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    seed: u64,
    heap_ids: [u64; 2],
    /// A segment's number, and an offset in it.
    position: (u64, u64),
}

impl Wanted {
    /// All that the heap knows to be on disk by now.
    pub fn by(store: &Store) -> Self {
        let position = store.journal().map_or(0, |journal| journal.position());
        Self {
            seed: store.superblock().seed,
            heap_ids: [store.superblock().id, store.backup_link()],
            position: (position >> 32, position & u64::from(u32::MAX)),
        }
    }
}

#[derive(Debug)]
pub enum Attempt {
    /// The notes say which replicas and files were passed over.
    Done { replica: PathBuf, bytes: u64, notes: Vec<String> },
    /// The log is being written again from the heap, and has come this far.
    Incomplete { position: (u64, u64) },
    /// With what is wrong in each replica. The bookkeeper may put it right.
    Failed(Vec<String>),
}

fn position_of(source: &Source) -> (u64, u64) {
    source.parts.last().map_or((0, 0), |last| (last.segment.number, last.len()))
}

/// The digest of a replica that will do, or else why it will not.
fn judge<'a>(source: &'a Source, wanted: &Wanted) -> Result<&'a Digest, &'static str> {
    let digest = source.digest.as_ref().map_err(|_| "has no sound digest")?;
    if digest.seed != wanted.seed || !wanted.heap_ids.contains(&digest.heap_id) {
        Err("is the backup of another heap")
    } else if source.is_incomplete() {
        Err("is being written again from the heap")
    } else if let Some(Err(_)) = source.history {
        Err("has no sound history")
    } else if source.parts.is_empty() || position_of(source) < wanted.position {
        Err("is behind")
    } else {
        Ok(digest)
    }
}

/// Only a fault of the draft's is an error.
pub fn snapshot(
    replicas: &[PathBuf],
    wanted: &Wanted,
    draft: &mut Draft,
    progress: Progress<'_>,
) -> io::Result<Attempt> {
    let (mut sources, mut notes) = open_all(replicas, wanted);
    sources.sort_by_key(|it| (judge(it, wanted).is_err(), std::cmp::Reverse(position_of(it))));
    let unfit = sources.iter().filter_map(|it| Some((&it.folder, judge(it, wanted).err()?)));
    notes.extend(unfit.map(|(folder, why)| format!("{folder:?} {why}")));
    let Some((chosen, Ok(digest))) = sources.first().map(|it| (it, judge(it, wanted))) else {
        let position = sources.iter().filter(|it| it.is_incomplete()).map(position_of).max();
        return Ok(
            position.map_or(Attempt::Failed(notes), |it| Attempt::Incomplete { position: it })
        );
    };
    let (mut digest, mut done, all) = (digest.clone(), 0, chosen.bytes());
    for (listed, part) in digest.segments.iter_mut().zip(&chosen.parts) {
        let (number, offset) = wanted.position;
        let needed = listed.bytes.max(if listed.number == number { offset } else { 0 });
        let mut file = draft.create_file(&listed.file_name())?;
        file.write_all(&listed.header())?;
        let mut copy = SegmentCopy { part, file, len: HEADER_BYTES as u64, needed };
        if !copy.fill(&sources, &mut notes, &mut |at| progress(all.min(done + at), all))? {
            draft.clear();
            return Ok(Attempt::Failed(notes));
        }
        copy.file.sync_all()?;
        // A restore ignores it for the last segment, but `verify` can then tell that it is cut short.
        listed.bytes = copy.len;
        done += copy.len;
    }
    let history = chosen.history.as_ref().and_then(|it| Some(&*it.as_ref().ok()?.1));
    draft.publish(&digest, history)?;
    Ok(Attempt::Done { replica: chosen.folder.clone(), bytes: done, notes })
}

/// Each on a thread of its own, which is left behind if the disk hangs.
fn open_all(replicas: &[PathBuf], wanted: &Wanted) -> (Vec<Source>, Vec<String>) {
    let (sender, receiver) = mpsc::channel();
    for (index, folder) in replicas.iter().cloned().enumerate() {
        let sender = sender.clone();
        std::thread::spawn(move || drop(sender.send((index, Source::open(&folder)))));
    }
    drop(sender);
    let mut opened: Vec<_> = replicas.iter().map(|_| Err(io::ErrorKind::TimedOut.into())).collect();
    let mut deadline = Instant::now() + OPEN_TIMEOUT;
    while let Ok((index, result)) = receiver.recv_timeout(deadline - Instant::now()) {
        if result.as_ref().is_ok_and(|source| judge(source, wanted).is_ok()) {
            deadline = deadline.min(Instant::now() + SPARE_TIMEOUT);
        }
        opened[index] = result;
    }
    let mut notes = Vec::new();
    let sources = opened.into_iter().zip(replicas).filter_map(|(result, folder)| {
        result.map_err(|error| notes.push(format!("{folder:?} cannot be read: {error}"))).ok()
    });
    (sources.collect(), notes)
}

struct SegmentCopy<'a> {
    part: &'a Part,
    file: File,
    len: u64,
    /// A shorter copy would lack what has been synced.
    needed: u64,
}

impl SegmentCopy<'_> {
    /// Returns whether it is whole. All replicas have the same bytes, so each goes on where another
    /// is damaged.
    fn fill(
        &mut self,
        sources: &[Source],
        notes: &mut Vec<String>,
        progress: &mut dyn FnMut(u64),
    ) -> io::Result<bool> {
        let Segment { number, salt, .. } = self.part.segment;
        let is_same = |it: &&Part| (it.segment.number, it.segment.salt) == (number, salt);
        let copies =
            sources.iter().filter_map(|it| Some((&it.folder, it.parts.iter().find(is_same)?)));
        let (copies, mut tried): (Vec<_>, _) = (copies.collect(), 0);
        for (folder, part) in copies.iter().cycle() {
            let before = self.len;
            if let Ok((file, len)) = &part.file {
                self.extend(file, *len, progress)?;
            }
            if self.len >= self.needed {
                return Ok(true);
            }
            notes.push(self.describe(folder, part));
            tried = if self.len > before { 1 } else { tried + 1 };
            if tried == copies.len() {
                break;
            }
        }
        Ok(false)
    }

    /// Copies up to the first bad frame, and learns from those after it how much was synced.
    fn extend(&mut self, from: &File, len: u64, progress: &mut dyn FnMut(u64)) -> io::Result<()> {
        let end = if self.part.end == End::Sealed { len.min(self.needed) } else { len };
        let mut scanner = Scanner::new(from, self.part.segment, self.len..end);
        while let Some(piece) = scanner.next_piece(progress) {
            self.needed = self.needed.max(piece.head.map_or(0, |head| head.synced));
            if let Some(frame) = piece.sound.filter(|_| piece.range.start == self.len) {
                self.file.write_all(frame.bytes)?;
                self.len = piece.range.end;
            }
        }
        Ok(())
    }

    fn describe(&self, folder: &Path, part: &Part) -> String {
        let path = folder.join(part.segment.file_name());
        match &part.file {
            Err(error) => format!("{path:?} cannot be read: {error}"),
            Ok((_, len)) if *len <= self.len => format!("{path:?} ends early, at byte {len}"),
            Ok(_) => format!("{path:?} has a bad frame at byte {}", self.len),
        }
    }
}
