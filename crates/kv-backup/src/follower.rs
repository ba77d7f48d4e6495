//! Keeping the log in step with the heap, one round at a time.

use std::time::Instant;

use kv_heap::Owner;
use kv_store::{BackupFigures, Item, Journal, KeyList, Store};
use tracing::{info, warn};

use crate::entry::Entry;
use crate::segment::{FRAME_HEADER_BYTES, Moment};
use crate::{Error, Log};

const FRAME_BYTES: usize = 256 << 10;
/// How many keys' memory is fetched at once.
const BATCH: usize = 32;
/// Looking for lost files takes no more than this fraction of the time.
const FILE_CHECK_SHARE: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuning {
    pub segment_bytes: u64,
    /// The most that live entries can take.
    pub heap_bytes: u64,
    pub limit_bytes: u64,
}

impl Tuning {
    /// For a log of at most `ratio` times the heap's size.
    pub fn new(heap_bytes: usize, ratio: f64) -> Self {
        let heap_bytes = heap_bytes as u64;
        // Cleaning one delays a sync, and the digest lists them all.
        let segment_bytes = (heap_bytes / 32).min(16 << 20).max(heap_bytes / 4096);
        Self { segment_bytes, heap_bytes, limit_bytes: (heap_bytes as f64 * ratio) as u64 }
    }

    /// What is left for new entries. Cleaning needs some segments of its own.
    fn room(&self, disk_bytes: u64) -> u64 {
        self.limit_bytes.saturating_sub(disk_bytes + 3 * self.segment_bytes)
    }

    fn is_short(&self, disk_bytes: u64) -> bool {
        self.room(disk_bytes) < (self.limit_bytes - self.heap_bytes) / 4
    }

    /// While cleaning wins nothing, writers are slowed so that the room outlasts any run of live segments.
    fn allowance(&self, disk_bytes: u64, won_bytes: u64) -> u64 {
        let room = self.room(disk_bytes);
        let paced = won_bytes + room / (self.heap_bytes / self.segment_bytes);
        (room / 2).min(if self.is_short(disk_bytes) { paced } else { self.heap_bytes / 4 })
    }
}

/// One pass of cleaning over the whole log.
#[derive(Default)]
struct Lap {
    last_segment: u64,
    moved_bytes: u64,
}

pub struct Follower<'a> {
    log: Log,
    store: &'a Store,
    journal: &'a Journal,
    owner: Owner,
    tuning: Tuning,
    figures: BackupFigures,
    has_resumed: bool,
    file_check_due: Instant,
    /// The first segment of a dump that has yet to be completed.
    dump_start: Option<u64>,
    lap: Lap,
    logged_clock_step: i32,
    frame: Vec<u8>,
    keys: KeyList,
    value: Vec<u8>,
}

impl<'a> Follower<'a> {
    /// The heap must have a journal.
    pub fn new(log: Log, store: &'a Store, owner: Owner, tuning: Tuning) -> Result<Self, Error> {
        log.check_owner(store)?;
        let journal = store.journal().ok_or(kv_store::Error::NoBackup)?;
        Ok(Self {
            figures: journal.figures(),
            has_resumed: false,
            file_check_due: Instant::now(),
            dump_start: None,
            lap: Lap::default(),
            logged_clock_step: 0,
            frame: vec![0; FRAME_HEADER_BYTES],
            keys: KeyList::default(),
            value: Vec::new(),
            log,
            store,
            journal,
            owner,
            tuning,
        })
    }

    /// Whether the next round should not wait for changes.
    pub fn has_pending_work(&self) -> bool {
        self.log.head_bytes().is_none()
            || !self.log.to_repair.is_empty()
            || self.journal.has_gap()
            || self.tuning.is_short(self.log.disk_bytes())
    }

    /// Puts on disk every change that was committed before this call. After a failure, writes are
    /// refused until a later round succeeds.
    pub fn round(&mut self) -> Result<(), Error> {
        self.frame.truncate(FRAME_HEADER_BYTES);
        let result = self.try_round().inspect_err(|error| self.journal.fail(error.errno()));
        self.journal
            .set_figures(BackupFigures { disk_bytes: self.log.disk_bytes(), ..self.figures });
        // A huge value must not keep its memory.
        for buffer in [&mut self.frame, &mut self.value] {
            buffer.truncate(2 * FRAME_BYTES);
            buffer.shrink_to(2 * FRAME_BYTES);
        }
        result
    }

    fn try_round(&mut self) -> Result<(), Error> {
        self.prepare()?;
        // Before the notes are taken, so that whatever has killed an entry is in this round too.
        let cleaned = self.clean_oldest()?;
        let mut hashes = Vec::new();
        let round = self.journal.begin_round(self.store, self.owner, &mut hashes);
        let first_kept = if self.journal.has_gap() {
            Some(self.dump()?)
        } else {
            cleaned.map(|(number, _)| number + 1)
        };
        hashes.sort_unstable();
        hashes.dedup();
        self.figures.written_bytes += self.copy(&hashes)?;
        let clock_step = self.store.clock().step();
        if first_kept.is_some() || !hashes.is_empty() || clock_step != self.logged_clock_step {
            self.write_frame()?;
            self.log.sync()?;
            // An empty frame says how much is synced, so that damage there is not taken for a torn tail.
            self.log.append(self.moment(), &mut self.frame)?;
            self.logged_clock_step = clock_step;
        }
        // From here on the dump may be all that there is, so no failure may drop it.
        let dumped = self.dump_start.take();
        if let Some(first) = first_kept {
            self.log.retain(self.store, |number| number >= first)?;
        }
        if dumped.is_some() {
            self.journal.end_dump();
        }
        let won_bytes = cleaned.map_or(0, |(_, won_bytes)| won_bytes);
        self.journal.allow(self.tuning.allowance(self.log.disk_bytes(), won_bytes));
        self.journal.end_round(&round, self.log.position());
        Ok(())
    }

    /// Makes the log fit to be appended to.
    fn prepare(&mut self) -> Result<(), Error> {
        let began = Instant::now();
        if began >= self.file_check_due || self.log.head_bytes().is_none() {
            self.has_resumed &= self.log.check_files()?;
            self.file_check_due = began + began.elapsed() * FILE_CHECK_SHARE;
        }
        if !self.has_resumed {
            if let Some(last) = self.log.digest.segments.len().checked_sub(1) {
                let repaired = self.log.repair(last);
                self.unless_damaged(repaired)?;
            }
            if self.log.position() < self.journal.position() {
                self.journal.declare_gap();
            }
            self.has_resumed = true;
        }
        if self.log.head_bytes().is_none() {
            let unfinished = self.dump_start.unwrap_or(u64::MAX);
            self.log.rotate(self.store, |number| number < unfinished)?;
        }
        self.repair_one_segment()
    }

    /// Repairs the first segment that waits for it, or forgets one that needs it no longer.
    fn repair_one_segment(&mut self) -> Result<(), Error> {
        let Some(&number) = self.log.to_repair.first() else { return Ok(()) };
        let sealed = &self.log.digest.segments[..self.log.digest.segments.len() - 1];
        match sealed.iter().position(|segment| segment.number == number) {
            Some(index) if !self.journal.has_gap() => {
                let repaired = self.log.repair(index);
                self.unless_damaged(repaired)?;
            }
            _ => {
                self.log.to_repair.remove(&number);
            }
        }
        Ok(())
    }

    /// The heap has all that the log should, so damage only means writing it again.
    fn unless_damaged<T>(&self, result: Result<T, Error>) -> Result<Option<T>, Error> {
        let Err(Error::Damaged(faults)) = result else { return result.map(Some) };
        warn!("{}; the backup will be written again from the heap", faults.join("; "));
        self.journal.declare_gap();
        Ok(None)
    }

    /// Copies what is live in the oldest segment. Returns its number, and how many bytes that wins.
    fn clean_oldest(&mut self) -> Result<Option<(u64, u64)>, Error> {
        let &[victim, .., last] = &self.log.digest.segments[..] else { return Ok(None) };
        if self.journal.has_gap() || !self.tuning.is_short(self.log.disk_bytes()) {
            return Ok(None);
        }
        let file = self.log.read(0);
        let Some(file) = self.unless_damaged(file)? else { return Ok(None) };
        let items = victim.frames(&file, false).flat_map(|frame| Entry::all_in(frame.payload));
        let items: Vec<_> = items
            .filter_map(|entry| match entry {
                Entry::Item { key, item, .. } => Some((key, item)),
                Entry::Tombstone { .. } => None,
            })
            .collect();
        let (reader, mut live) = (self.store.reader(()), Vec::new());
        for batch in items.chunks(BATCH) {
            reader.prefetch(batch.iter().map(|&(key, _)| key));
            for &(key, logged) in batch {
                if reader.head(key)?.is_some_and(|now| Item { fetched: false, ..now } == logged) {
                    live.push(self.store.hash(key));
                }
            }
        }
        live.sort_unstable();
        live.dedup();
        let moved = self.copy(&live)?;
        self.figures.cleaner_bytes += moved;
        if victim.number >= self.lap.last_segment {
            self.lap = Lap { last_segment: last.number, moved_bytes: 0 };
        }
        self.lap.moved_bytes += moved;
        // Equal entries of one key all look live, and only a dump gets rid of them.
        if self.lap.moved_bytes > self.tuning.heap_bytes {
            self.journal.declare_gap();
        }
        Ok(Some((victim.number, victim.bytes.saturating_sub(moved))))
    }

    /// Writes every item. Returns the first segment of that.
    fn dump(&mut self) -> Result<u64, Error> {
        info!("writing the whole heap to the backup; writes wait meanwhile");
        self.journal.begin_dump();
        self.frame.truncate(FRAME_HEADER_BYTES);
        let first = self.log.rotate(self.store, |_| true)?;
        (self.dump_start, self.lap) = (self.dump_start.or(Some(first)), Lap::default());
        for bucket in self.store.bucket_ids() {
            while !self.store.reader(()).list(bucket, &mut self.keys)? {
                self.keys.grow();
            }
            let hashes: Vec<_> = self.keys.iter().map(|(key, _)| self.store.hash(key)).collect();
            self.figures.written_bytes += self.copy(&hashes)?;
        }
        Ok(first)
    }

    /// Logs what these hashes stand for now. Returns how many bytes that takes.
    fn copy(&mut self, hashes: &[u64]) -> Result<u64, Error> {
        let mut bytes = 0;
        for batch in hashes.chunks(BATCH) {
            self.store.reader(()).prefetch_hashes(batch);
            for &hash in batch {
                let start = self.frame.len();
                self.encode(hash)?;
                bytes += (self.frame.len() - start) as u64;
                if self.frame.len() >= FRAME_BYTES.min(self.tuning.segment_bytes as usize / 4) {
                    self.write_frame()?;
                }
            }
        }
        Ok(bytes)
    }

    fn encode(&mut self, hash: u64) -> Result<(), Error> {
        let reader = self.store.reader(()).verifying(true);
        while !reader.list_with_hash(hash, &mut self.keys)? {
            self.keys.grow();
        }
        let mut previous = None;
        for (key, _) in self.keys.iter() {
            if let Some(item) = reader.get_growing(key, &mut self.value)? {
                if let Some(at) = previous.replace(self.frame.len()) {
                    Entry::tie_to_next(&mut self.frame[at..]);
                }
                let value = &self.value[..item.len];
                Entry::Item { key, value, item, is_tied_to_next: false }.encode(&mut self.frame);
            }
        }
        if previous.is_none() {
            Entry::Tombstone { hash }.encode(&mut self.frame);
        }
        Ok(())
    }

    fn write_frame(&mut self) -> Result<(), Error> {
        if self.log.head_bytes() >= Some(self.tuning.segment_bytes as usize) {
            self.log.sync()?;
            self.log.rotate(self.store, |_| true)?;
        }
        self.log.append(self.moment(), &mut self.frame)
    }

    fn moment(&self) -> Moment {
        Moment {
            flush: self.store.flush_state(),
            second: self.store.now(),
            clock_step: self.store.clock().step(),
        }
    }
}
