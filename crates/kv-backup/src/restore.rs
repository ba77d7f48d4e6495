//! Rebuilding a heap. The log is read from its end, so only the entries that count are stored. One
//! thread reads and filters, while the caller's stores.

use std::collections::HashSet;
use std::sync::mpsc::{self, SyncSender};
use std::thread;

use kv_store::{Caller, Item, Restorer, SCRATCH_BYTES, Settings, Store};
use rapidhash::fast::SeedableState;

use crate::entry::Entry;
use crate::growth::Growth;
use crate::segment::Moment;
use crate::{Error, Log};

const BATCH: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub read_bytes: u64,
    pub all_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restored {
    Whole,
    /// The heap is a cache and too small, so the oldest or largest items were left out.
    InPart,
}

/// What counts of one frame.
struct LiveEntries {
    moment: Moment,
    /// Of all its items, those that do not count included.
    highest_cas: u64,
    /// The items, the newest first.
    entries: Vec<u8>,
    hashes: Vec<u64>,
    progress: Progress,
}

struct Replay<'a> {
    store: &'a Store,
    restorer: Restorer<'a>,
    /// Of the last frame.
    moment: Moment,
    may_lose: bool,
    outcome: Restored,
    is_full: bool,
    growth: Growth<'a>,
}

impl Log {
    /// Fills a new heap that has the log's [seed](Log::heap), and that nobody else uses yet.
    /// `grow_to` gives it that much memory, if it can.
    pub fn restore(
        &mut self,
        store: &Store,
        caller: &Caller,
        grow_to: impl Fn(usize),
        mut report: impl FnMut(Progress),
    ) -> Result<Restored, Error> {
        self.ensure_restorable()?;
        let (settings, mut scratch) = (store.settings(), vec![0; SCRATCH_BYTES]);
        // The newest items come first, and would be the first to be evicted.
        store.configure(Settings { evict: false, ..settings });
        let writer = store.writer(caller, &mut scratch);
        let replay = thread::scope(|scope| {
            let (sender, receiver) = mpsc::sync_channel(16);
            let reader = scope.spawn(|| self.read_backwards(store, sender));
            let mut frames = receiver.into_iter().peekable();
            if let Some(last) = frames.peek() {
                store.clock().set_step(last.moment.clock_step);
            }
            let mut replay = frames.peek().map(|&LiveEntries { moment, .. }| Replay {
                restorer: writer.into_restorer(moment.flush),
                may_lose: settings.evict,
                outcome: Restored::Whole,
                is_full: false,
                growth: Growth::new(store, &grow_to),
                moment,
                store,
            });
            for frame in frames {
                if let Some(replay) = &mut replay {
                    replay.apply(&frame)?;
                }
                report(frame.progress);
            }
            reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map(|()| replay)
        })?;
        store.configure(settings);
        store.set_backup_link(self.digest.heap_id);
        self.mark_as_reached(store);
        let Some(Replay { restorer, outcome, moment, .. }) = replay else {
            return Ok(Restored::Whole);
        };
        restorer.finish();
        // With a clock that has gone back, the log has items that we took for expired and it may not.
        if outcome == Restored::Whole
            && moment.second <= store.now()
            && let Some(journal) = store.journal()
        {
            journal.start_at(self.position());
        }
        Ok(outcome)
    }

    /// Stops early if nobody listens any more.
    fn read_backwards(
        &mut self,
        store: &Store,
        sender: SyncSender<LiveEntries>,
    ) -> Result<(), Error> {
        // The hashes whose last entry has been read.
        let (mut settled, mut read_bytes) = (HashSet::with_hasher(SeedableState::fixed()), 0);
        for index in (0..self.digest.segments.len()).rev() {
            let file = self.read(index)?;
            read_bytes += file.len() as u64;
            let progress = Progress { read_bytes, all_bytes: self.disk_bytes() };
            let frames: Vec<_> = self.digest.segments[index].frames(&file, false).collect();
            for frame in frames.iter().rev() {
                let mut live = LiveEntries {
                    moment: frame.moment,
                    highest_cas: 0,
                    entries: Vec::new(),
                    hashes: Vec::new(),
                    progress,
                };
                live.fill(frame.payload, store, |hash| settled.insert(hash));
                if sender.send(live).is_err() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

impl LiveEntries {
    fn fill(&mut self, payload: &[u8], store: &Store, mut is_last_of: impl FnMut(u64) -> bool) {
        let mut counts = false;
        for entry in Entry::all_in(payload).collect::<Vec<_>>().iter().rev() {
            match *entry {
                Entry::Tombstone { hash } => counts = is_last_of(hash),
                Entry::Item { key, item, is_tied_to_next, .. } => {
                    let hash = store.hash(key);
                    counts = if is_tied_to_next { counts } else { is_last_of(hash) };
                    self.highest_cas = self.highest_cas.max(item.cas);
                    if counts {
                        entry.encode(&mut self.entries);
                        self.hashes.push(hash);
                    }
                }
            }
        }
    }
}

impl Replay<'_> {
    fn apply(&mut self, frame: &LiveEntries) -> Result<(), Error> {
        self.restorer.pass_over(frame.highest_cas);
        if self.moment.flush.pending().is_some_and(|second| self.had_passed(second)) {
            return Ok(());
        }
        let mut entries = Entry::all_in(&frame.entries);
        for hashes in frame.hashes.chunks(BATCH) {
            self.store.reader(()).prefetch_hashes(hashes);
            for entry in entries.by_ref().take(BATCH) {
                if let Entry::Item { key, value, item, .. } = entry {
                    self.put(key, value, &item)?;
                }
            }
        }
        Ok(())
    }

    fn had_passed(&self, second: u32) -> bool {
        (1..=self.moment.second).contains(&second)
    }

    fn put(&mut self, key: &[u8], value: &[u8], item: &Item) -> Result<(), Error> {
        use kv_store::Error::{OutOfMemory, ValueTooLarge};
        if self.is_full || self.had_passed(item.expires) {
            return Ok(());
        }
        self.growth.expect(key.len() + value.len());
        let mut result = self.restorer.put(key, value, item);
        while result == Err(OutOfMemory) && self.growth.grow_past(0) {
            result = self.restorer.put(key, value, item);
        }
        match result {
            Err(error @ (OutOfMemory | ValueTooLarge { .. })) if self.may_lose => {
                (self.outcome, self.is_full) = (Restored::InPart, error == OutOfMemory);
                Ok(())
            }
            result => result.map_err(Error::DoesNotFit),
        }
    }
}
