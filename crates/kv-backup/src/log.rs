//! Writing the log. Every replica gets the same bytes, and a step fails if it fails in any.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use kv_store::Store;
use tracing::{info, warn};

use crate::digest::{self, Digest, Segment};
use crate::folder::in_replica;
use crate::reading::{newest_digest, read_copy};
use crate::segment::{self, FRAME_HEADER_BYTES, HEADER_BYTES, Moment};
use crate::{Error, Folder};

pub struct Log {
    pub(crate) replicas: Vec<Box<dyn Folder>>,
    /// Here, the last segment's `bytes` is how much of it has been synced, once we know its end.
    pub(crate) digest: Digest,
    /// The folder that the digest was read from.
    source: Option<PathBuf>,
    pub(crate) knows_end: bool,
    pub(crate) torn_bytes: usize,
    /// Segments that some replica lacks a sound copy of.
    pub(crate) to_repair: BTreeSet<u64>,
    /// How much has been written to the last segment, while it may be appended to.
    written: Option<usize>,
}

/// Every byte is written, since after a failed sync a file can read right and yet not be on disk.
fn overwrite(replica: &mut dyn Folder, name: &str, bytes: &[u8]) -> io::Result<()> {
    replica.resize(name, bytes.len() as u64)?;
    replica.write(name, 0, bytes)?;
    replica.sync(name)
}

impl Log {
    /// Reads the digests, and changes nothing.
    pub fn open(replicas: Vec<Box<dyn Folder>>, pool: &str) -> Result<Self, Error> {
        let (digest, source) = newest_digest(&replicas, pool)?.unzip();
        Ok(Self {
            digest: digest.unwrap_or_else(|| Digest { pool: pool.into(), ..Digest::default() }),
            knows_end: source.is_none(),
            torn_bytes: 0,
            to_repair: BTreeSet::new(),
            written: None,
            replicas,
            source,
        })
    }

    /// The hash seed and the size of the heap that the log mirrors. `None` for a new log.
    pub fn heap(&self) -> Option<(u64, usize)> {
        self.source.as_ref().map(|_| (self.digest.seed, self.digest.heap_bytes as usize))
    }

    /// Fails unless the log is new, or this heap is the one that it mirrors or its successor. It
    /// renews the heap's link to the log, which a kill may have left behind.
    pub fn check_owner(&self, store: &Store) -> Result<(), Error> {
        let is_ours = self.digest.seed == store.superblock().seed
            && [store.superblock().id, store.backup_link()].contains(&self.digest.heap_id);
        match &self.source {
            Some(folder) if !is_ours => return Err(Error::OtherHeap(folder.clone())),
            Some(_) => store.set_backup_link(self.digest.heap_id),
            None => {}
        }
        Ok(())
    }

    pub fn disk_bytes(&self) -> u64 {
        self.digest.segments.iter().map(|segment| segment.bytes).sum()
    }

    /// Rises with every sync.
    pub(crate) fn position(&self) -> u64 {
        self.digest.segments.last().map_or(0, |last| last.number << 32 | last.bytes)
    }

    pub(crate) fn head_bytes(&self) -> Option<usize> {
        self.written
    }

    fn in_each(
        &mut self,
        name: &str,
        mut step: impl FnMut(&mut dyn Folder) -> io::Result<()>,
    ) -> Result<(), Error> {
        let result = self.replicas.iter_mut().try_for_each(|replica| {
            let result = step(&mut **replica);
            in_replica(&**replica, name, result)
        });
        // What the failure has left past the synced part is unknown.
        result.inspect_err(|_| self.written = None)
    }

    /// Queues the segments that are missing or short in some replica. Returns whether every replica
    /// still has our digest and our last segment, and otherwise ends that segment.
    pub(crate) fn check_files(&mut self) -> Result<bool, Error> {
        let mut is_current = true;
        for replica in &mut self.replicas {
            if replica.follow_names()? {
                (is_current, self.written) = (false, None);
            }
            let files = HashMap::<_, _>::from_iter(in_replica(&**replica, "", replica.list())?);
            let is_short =
                |it: &&Segment| files.get(&it.file_name()).is_none_or(|&len| len < it.bytes);
            self.to_repair.extend(self.digest.segments.iter().filter(is_short).map(|it| it.number));
            match replica.read(digest::NAME).ok().and_then(|bytes| Digest::decode(&bytes).ok()) {
                Some(found) if found.seed != self.digest.seed => {
                    return Err(Error::OtherHeap(replica.path().into()));
                }
                found => {
                    is_current &= found.is_some_and(|it| it.generation == self.digest.generation)
                }
            }
        }
        is_current &=
            self.digest.segments.last().is_none_or(|it| !self.to_repair.contains(&it.number));
        self.written = self.written.filter(|_| is_current);
        Ok(is_current)
    }

    /// The sound bytes of a segment, from any replica that has them. Reading the last segment of a
    /// log that was just opened finds its end.
    pub(crate) fn read(&mut self, index: usize) -> Result<Vec<u8>, Error> {
        let listed = self.digest.segments[index];
        let is_open = index + 1 == self.digest.segments.len() && !self.knows_end;
        let mut needed = if is_open { HEADER_BYTES } else { listed.bytes as usize };
        let (mut best, mut findings, mut longest_file) = (Vec::new(), Vec::new(), 0);
        for replica in &self.replicas {
            let (mut file, mut finding) = read_copy(&**replica, &listed);
            longest_file = longest_file.max(file.len());
            if is_open {
                needed = needed.max(listed.once_synced(&file, finding.sound_bytes));
            } else {
                finding.sound_bytes = finding.sound_bytes.min(needed);
            }
            file.truncate(finding.sound_bytes);
            if file.len() > best.len() {
                best = file;
            }
            findings.push(finding);
        }
        let faults = findings.into_iter().filter(|finding| finding.sound_bytes < needed);
        let faults: Vec<_> = faults.map(|finding| finding.description).collect();
        if is_open {
            (self.digest.segments[index].bytes, self.knows_end) =
                (needed.max(best.len()) as u64, true);
            self.torn_bytes = longest_file.saturating_sub(best.len());
        }
        if best.len() < needed {
            return Err(Error::Damaged(faults));
        }
        if !faults.is_empty() && self.to_repair.insert(listed.number) {
            warn!("{}; using another replica's", faults.join("; "));
        }
        Ok(best)
    }

    /// Gives every replica a sound, synced copy of the segment.
    pub(crate) fn repair(&mut self, index: usize) -> Result<(), Error> {
        let (bytes, listed) = (self.read(index)?, self.digest.segments[index]);
        let name = listed.file_name();
        self.in_each(&name, |replica| {
            overwrite(replica, &name, &bytes)?;
            replica.sync_names()
        })?;
        self.to_repair.remove(&listed.number);
        if let torn @ 1.. = std::mem::take(&mut self.torn_bytes) {
            info!("cut a torn tail of {torn} bytes off {name}");
        }
        Ok(())
    }

    /// Ends the last segment where it was synced, starts a new one, and drops those not to be kept.
    pub(crate) fn rotate(
        &mut self,
        store: &Store,
        keep: impl Fn(u64) -> bool,
    ) -> Result<u64, Error> {
        let last = self.digest.segments.last().copied();
        if let Some(last) = last.filter(|_| self.written.is_none()) {
            // A full disk gets the room back that the new files need.
            let name = last.file_name();
            self.in_each(&name, |replica| replica.resize(&name, last.bytes))?;
        }
        let (number, salt) =
            (last.map_or(1, |last| last.number + 1), RandomState::new().hash_one(()));
        let new = Segment { number, salt, bytes: HEADER_BYTES as u64 };
        let name = new.file_name();
        self.in_each(&name, |replica| {
            overwrite(replica, &name, &new.header())?;
            replica.sync_names()
        })?;
        self.digest.segments.retain(|old| old.bytes > HEADER_BYTES as u64);
        self.digest.segments.push(new);
        self.written = Some(HEADER_BYTES);
        self.retain(store, |listed| listed == number || keep(listed))?;
        Ok(number)
    }

    /// Publishes a digest without the other segments, and then removes their files.
    pub(crate) fn retain(
        &mut self,
        store: &Store,
        keep: impl Fn(u64) -> bool,
    ) -> Result<(), Error> {
        let (digest, superblock) = (&mut self.digest, store.superblock());
        digest.segments.retain(|segment| keep(segment.number));
        (digest.seed, digest.heap_id) = (superblock.seed, superblock.id);
        digest.heap_bytes = superblock.geometry.heap_bytes as u64;
        // By the clock, so that of replicas that were used apart, the one used last wins.
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        digest.generation = now.max(digest.generation + 1);
        let bytes = digest.encode();
        let kept = BTreeSet::from_iter(digest.segments.iter().map(|segment| segment.number));
        self.to_repair.retain(|number| kept.contains(number));
        self.in_each(digest::NAME, |replica| replica.replace(digest::NAME, &bytes))?;
        store.set_backup_link(superblock.id);
        self.in_each("", |replica| {
            let is_dropped =
                |name: &String| segment::number_of(name).is_some_and(|it| !kept.contains(&it));
            let names = replica.list()?.into_iter().map(|(name, _)| name);
            names.filter(is_dropped).try_for_each(|name| replica.remove(&name))
        })
    }

    /// `frame` is room for the header and then the payload. It is left as room for a header.
    pub(crate) fn append(&mut self, moment: Moment, frame: &mut Vec<u8>) -> Result<(), Error> {
        debug_assert!(frame.len() >= FRAME_HEADER_BYTES);
        let (last, offset) = self.head();
        last.seal_frame(offset, moment, frame);
        let name = last.file_name();
        self.in_each(&name, |replica| replica.write(&name, offset as u64, frame))?;
        self.written = Some(offset + frame.len());
        frame.truncate(FRAME_HEADER_BYTES);
        Ok(())
    }

    pub(crate) fn sync(&mut self) -> Result<(), Error> {
        let (last, written) = self.head();
        let name = last.file_name();
        self.in_each(&name, |replica| replica.sync(&name))?;
        self.digest.segments.pop();
        self.digest.segments.push(Segment { bytes: written as u64, ..last });
        Ok(())
    }

    fn head(&self) -> (Segment, usize) {
        self.digest.segments.last().copied().zip(self.written).expect("a segment has been started")
    }
}
