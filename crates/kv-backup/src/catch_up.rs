//! Bringing a replica up to date from the others, on its own thread.
//!
//! Its old digest stays until it has every segment of the new one, so meanwhile it can still be
//! restored from, to an earlier moment.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::digest::{self, Digest, Segment};
use crate::folder::{self, in_replica, overwrite};
use crate::history;
use crate::survey::{Survey, read_sound};
use crate::worker::Handle;
use crate::{Error, Folder, segment};

/// One copy ends after about this long, so that one which takes much longer means a hang.
const TIME_SLICE: Duration = Duration::from_millis(250);
const SOURCE_TIMEOUT: Duration = Duration::from_secs(2);

/// What a replica that is not in step has.
#[derive(Default)]
pub(crate) struct Held {
    /// As far as each is known to be on its disk.
    segments: BTreeMap<u64, Segment>,
    pub files: BTreeMap<u64, u64>,
    generation: u64,
    history: Vec<u8>,
    /// The last segment of the previous copy.
    newest: Option<u64>,
}

/// The log at one moment.
pub(crate) struct Target {
    /// Its last segment has all that has been written, a mark after the last sync included.
    pub digest: Digest,
    pub history: Vec<u8>,
    pub position: u64,
    pub sources: Vec<Handle>,
    /// The most that the replica may take. `None` if it must stay restorable whatever that takes.
    pub limit_bytes: Option<u64>,
}

pub(crate) struct Copied {
    pub held: Held,
    /// Present if it now has the whole target.
    pub position: Option<u64>,
    /// A segment that the sources could not supply.
    pub unreadable: Option<u64>,
    pub took: Duration,
}

impl Held {
    /// Its last segment is not believed, since a sync of that may have failed.
    pub fn of(survey: &Survey, wanted: &Digest) -> Self {
        let held = wanted.segments.iter().filter(|segment| survey.holds(segment));
        Self {
            segments: held.map(|segment| (segment.number, *segment)).collect(),
            files: survey.files.clone(),
            ..Self::default()
        }
    }

    pub fn forget(&mut self, numbers: &BTreeSet<u64>) {
        self.segments.retain(|number, _| !numbers.contains(number));
    }

    fn bytes_of(&self, segment: &Segment) -> u64 {
        let held = self.segments.get(&segment.number);
        held.filter(|held| held.salt == segment.salt).map_or(0, |held| held.bytes)
    }

    pub fn matches(&self, target: &Target) -> bool {
        self.generation == target.digest.generation
            && self.history == target.history
            && target.digest.segments.iter().all(|segment| self.bytes_of(segment) >= segment.bytes)
    }

    /// The newest segments come first, since the oldest are about to be cleaned.
    pub fn copy(mut self, folder: &mut dyn Folder, target: &Target) -> Result<Copied, Error> {
        let (began, segments) = (Instant::now(), &target.digest.segments);
        let head = segments.last().map(|head| head.number);
        // What has been written since the previous copy is always taken, or we would never finish.
        let fresh_from = std::mem::replace(&mut self.newest, head).or(head);
        let (mut is_out_of_time, mut unreadable) = (false, None);
        for segment in segments.iter().rev() {
            if self.bytes_of(segment) >= segment.bytes {
                continue;
            }
            if is_out_of_time || !self.copy_segment(folder, segment, target)? {
                unreadable = Some(segment.number).filter(|_| !is_out_of_time);
                return Ok(Copied {
                    held: self,
                    position: None,
                    unreadable,
                    took: began.elapsed(),
                });
            }
            is_out_of_time = Some(segment.number) < fresh_from && began.elapsed() > TIME_SLICE;
        }
        if self.history != target.history {
            folder::replace(folder, history::NAME, &target.history)?;
            self.history.clone_from(&target.history);
        }
        if self.generation != target.digest.generation {
            folder::replace(folder, digest::NAME, &target.digest.encode())?;
            self.generation = target.digest.generation;
        }
        self.remove_unlisted(folder, target)?;
        Ok(Copied {
            held: self,
            position: Some(target.position),
            unreadable,
            took: began.elapsed(),
        })
    }

    /// False if no source could supply it.
    fn copy_segment(
        &mut self,
        folder: &mut dyn Folder,
        segment: &Segment,
        target: &Target,
    ) -> Result<bool, Error> {
        let (name, offset) = (segment.file_name(), self.bytes_of(segment));
        let Some(bytes) = target.fetch(*segment, offset) else { return Ok(false) };
        let (added, present) = (bytes.len() as u64, self.files.values().sum::<u64>());
        if target.limit_bytes.is_some_and(|limit| {
            present + added > limit || folder.free_bytes().is_some_and(|free| free < added)
        }) {
            self.remove_unlisted(folder, target)?;
        }
        if offset == 0 {
            overwrite(folder, &name, &bytes)?;
        } else {
            let appended = folder.write(&name, offset, &bytes).and_then(|()| folder.sync(&name));
            in_replica(folder, &name, appended)?;
        }
        self.files.insert(segment.number, segment.bytes);
        self.segments.insert(segment.number, *segment);
        Ok(true)
    }

    fn remove_unlisted(&mut self, folder: &mut dyn Folder, target: &Target) -> Result<(), Error> {
        let listed = BTreeSet::from_iter(target.digest.segments.iter().map(|it| it.number));
        let unlisted: Vec<_> =
            self.files.keys().filter(|it| !listed.contains(it)).copied().collect();
        for number in unlisted {
            folder::remove(folder, &segment::file_name(number))?;
            self.files.remove(&number);
            self.segments.remove(&number);
        }
        Ok(())
    }
}

impl Target {
    fn fetch(&self, segment: Segment, offset: u64) -> Option<Vec<u8>> {
        let read = move |source: &mut dyn Folder| {
            if offset == 0 {
                return read_sound(source, &segment).map(Some);
            }
            // These were written a moment ago, and a frame that is cut short is all that can be wrong.
            let (name, len) = (segment.file_name(), (segment.bytes - offset) as usize);
            let read = source.ensure_undisturbed().and_then(|()| source.read_from(&name, offset));
            let mut bytes = in_replica(source, &name, read)?;
            bytes.truncate(len);
            Ok(Some(bytes).filter(|bytes| bytes.len() == len))
        };
        self.sources.iter().find_map(|source| source.ask(read).wait(SOURCE_TIMEOUT)?.ok()?)
    }
}
