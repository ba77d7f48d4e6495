//! The steps that the replicas take together.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use kv_store::{LogMark, Store};

use super::Log;
use crate::digest::{self, Segment};
use crate::folder::{self, in_replica, overwrite};
use crate::history::{self, Absence};
use crate::segment::{self, FRAME_HEADER_BYTES, HEADER_BYTES, Moment};
use crate::{Error, Folder};

/// How many frames may wait for a replica's thread.
const QUEUED_FRAMES: usize = 4;

impl Log {
    fn give(
        &mut self,
        step: impl FnOnce(&mut dyn Folder) -> Result<(), Error> + Clone + Send + 'static,
    ) {
        self.replicas.iter_mut().for_each(|replica| replica.give(step.clone()));
    }

    /// Waits for all steps so far. Before it goes on without a replica, the log says so on the others.
    pub(crate) fn finish_steps(&mut self) -> Result<(), Error> {
        self.await_steps(0)?;
        loop {
            let absent = self.replicas.iter().filter(|it| !it.is_in_step() && !it.is_remote);
            let absences: Vec<_> = absent
                .map(|it| Absence {
                    location_hash: it.location_hash(),
                    position: it.floor.unwrap_or(0),
                })
                .collect();
            let is_recorded = |(now, then): (&Absence, &Absence)| {
                now.location_hash == then.location_hash && now.position >= then.position
            };
            if absences.len() == self.history.absences.len()
                && absences.iter().zip(&self.history.absences).all(is_recorded)
            {
                return Ok(());
            }
            self.history.absences = absences;
            self.write_history()?;
        }
    }

    pub(super) fn write_history(&mut self) -> Result<(), Error> {
        let bytes = self.history.encode();
        self.give(move |replica| folder::replace(replica, history::NAME, &bytes));
        self.await_steps(0)
    }

    /// A log that is marked as incomplete is not restored from.
    pub(crate) fn set_incomplete(&mut self, is_incomplete: bool) -> Result<(), Error> {
        if std::mem::replace(&mut self.history.is_incomplete, is_incomplete) == is_incomplete {
            return Ok(());
        }
        self.write_history().inspect_err(|_| self.history.is_incomplete = true)?;
        self.finish_steps()
    }

    /// Ends the last segment, and starts a new one. Returns its number.
    pub(crate) fn rotate(&mut self, store: &Store) -> Result<u64, Error> {
        if self.used_bytes() > self.disk_bytes() {
            self.sync(store)?;
        }
        let number = self.digest.segments.last().map_or(1, |last| last.number + 1);
        self.start_segment(store, number).map(|()| number)
    }

    pub(super) fn start_segment(&mut self, store: &Store, number: u64) -> Result<(), Error> {
        let timeline = self.history.timelines.last().map_or(0, |timeline| timeline.id);
        let salt = Segment::salt_in(timeline, number);
        let new = Segment { number, salt, bytes: HEADER_BYTES as u64 };
        extend_reach(store, new.position());
        self.give(move |replica| overwrite(replica, &new.file_name(), &new.header()));
        for replica in self.replicas.iter_mut().filter(|replica| replica.is_in_step()) {
            replica.files.insert(number);
        }
        self.finish_steps()?;
        self.digest.segments.retain(|old| old.bytes > HEADER_BYTES as u64);
        self.digest.segments.push(new);
        self.written = Some(HEADER_BYTES);
        self.drop_before(store, 0)
    }

    /// Publishes a digest without the earlier segments, and then removes their files.
    pub(crate) fn drop_before(&mut self, store: &Store, first_kept: u64) -> Result<(), Error> {
        let (digest, superblock) = (&mut self.digest, store.superblock());
        digest.segments.retain(|segment| segment.number >= first_kept);
        (digest.seed, digest.heap_id) = (superblock.seed, superblock.id);
        digest.heap_bytes = superblock.geometry.heap_bytes as u64;
        // By the clock, since libkv 0.1 has nothing else by which to order replicas.
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        digest.generation = now.max(digest.generation + 1);
        let bytes = digest.encode();
        let kept = BTreeSet::from_iter(digest.segments.iter().map(|segment| segment.number));
        for replica in self.replicas.iter_mut().filter(|replica| replica.is_in_step()) {
            let (bytes, dropped) = (bytes.clone(), &replica.files - &kept);
            replica.files.retain(|number| kept.contains(number));
            replica.lacks.retain(|number| kept.contains(number));
            replica.give(move |replica| {
                folder::replace(replica, digest::NAME, &bytes)?;
                dropped.iter().try_for_each(|&it| folder::remove(replica, &segment::file_name(it)))
            });
        }
        self.finish_steps()?;
        store.set_backup_link(superblock.id);
        self.confirm_in_step();
        Ok(())
    }

    /// `frame` is room for the header and then the payload. It is left as room for a header.
    pub(crate) fn append(
        &mut self,
        store: &Store,
        moment: Moment,
        frame: &mut Vec<u8>,
    ) -> Result<(), Error> {
        debug_assert!(frame.len() >= FRAME_HEADER_BYTES);
        let (last, offset) = self.head();
        last.seal_frame(offset, moment, frame);
        let end = offset + frame.len();
        extend_reach(store, Segment { bytes: end as u64, ..last }.position());
        let (name, frame) =
            (last.file_name(), std::mem::replace(frame, vec![0; FRAME_HEADER_BYTES]));
        // A huge value must not wait in memory beside the next.
        let queued = if frame.len() > 1 << 20 { 0 } else { QUEUED_FRAMES };
        let frame = Arc::new(frame);
        self.give(move |replica| {
            let result = replica.write(&name, offset as u64, &frame);
            in_replica(replica, &name, result)
        });
        self.written = Some(end);
        self.await_steps(queued)
    }

    pub(crate) fn sync(&mut self, store: &Store) -> Result<(), Error> {
        let (last, written) = self.head();
        let name = last.file_name();
        self.give(move |replica| {
            let result = replica.sync(&name);
            in_replica(replica, &name, result)
        });
        self.finish_steps()?;
        self.digest.segments.pop();
        self.digest.segments.push(Segment { bytes: written as u64, ..last });
        self.mark_as_reached(store);
        let in_step = self.replicas.iter_mut().filter(|replica| replica.is_in_step());
        in_step.for_each(|replica| replica.failures = (0, None));
        self.confirm_in_step();
        Ok(())
    }

    /// Tells the heap that its log is this one, as far as it has been synced.
    pub(crate) fn mark_as_reached(&self, store: &Store) {
        let timeline = self.history.timelines.last().map_or(0, |timeline| timeline.id);
        let position = self.position();
        store.set_log_mark(LogMark {
            reach: store.log_mark().reach.max(position),
            second: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            next_timeline: timeline,
            timeline,
            position,
        });
        store.journal().inspect(|journal| journal.set_position(position));
    }

    fn head(&self) -> (Segment, usize) {
        self.digest.segments.last().copied().zip(self.written).expect("a segment has been started")
    }
}

fn extend_reach(store: &Store, position: u64) {
    let mark = store.log_mark();
    store.set_log_mark(LogMark { reach: mark.reach.max(position), ..mark });
}
