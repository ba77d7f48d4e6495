//! Rebuilding a heap. The log is read from its end, so only the entries that count are stored.

use std::collections::HashSet;

use kv_store::{Caller, Restorer, SCRATCH_BYTES, Settings, Store};
use rapidhash::fast::SeedableState;

use crate::entry::Entry;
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

struct Replay<'a> {
    store: &'a Store,
    restorer: Restorer<'a>,
    /// Of the last frame.
    moment: Moment,
    /// The hashes whose last entry has been read.
    settled: HashSet<u64, SeedableState<'static>>,
    may_lose: bool,
    outcome: Restored,
    is_full: bool,
}

impl Log {
    /// Fills a new heap that has the log's [seed](Log::heap), and that nobody else uses yet.
    pub fn restore(
        &mut self,
        store: &Store,
        caller: &Caller,
        mut report: impl FnMut(Progress),
    ) -> Result<Restored, Error> {
        let (settings, mut scratch) = (store.settings(), vec![0; SCRATCH_BYTES]);
        // The newest items come first, and would be the first to be evicted.
        store.configure(Settings { evict: false, ..settings });
        let (mut writer, mut replay, mut read_bytes) =
            (Some(store.writer(caller, &mut scratch)), None, 0);
        for index in (0..self.digest.segments.len()).rev() {
            let file = self.read(index)?;
            let frames: Vec<_> = self.digest.segments[index].frames(&file, false).collect();
            for frame in frames.iter().rev() {
                replay = replay.or_else(|| {
                    Some(Replay {
                        restorer: writer.take()?.into_restorer(frame.moment.flush),
                        moment: frame.moment,
                        settled: HashSet::with_hasher(SeedableState::fixed()),
                        may_lose: settings.evict,
                        outcome: Restored::Whole,
                        is_full: false,
                        store,
                    })
                });
                replay.iter_mut().try_for_each(|replay| replay.apply(frame.payload))?;
            }
            read_bytes += file.len() as u64;
            report(Progress { read_bytes, all_bytes: self.disk_bytes() });
        }
        store.configure(settings);
        store.set_backup_link(self.digest.heap_id);
        let Some(Replay { restorer, outcome, moment, .. }) = replay else {
            return Ok(Restored::Whole);
        };
        restorer.finish();
        // With a clock that has gone back, the log has items that we took for expired and it may not.
        if outcome == Restored::Whole && moment.second <= store.now() {
            store.journal().inspect(|journal| journal.start_at(self.position()));
        }
        Ok(outcome)
    }
}

impl Replay<'_> {
    fn apply(&mut self, payload: &[u8]) -> Result<(), Error> {
        let hash_of = |entry: &Entry<'_>| match *entry {
            Entry::Tombstone { hash } => hash,
            Entry::Item { key, .. } => self.store.hash(key),
        };
        let mut entries: Vec<_> =
            Entry::all_in(payload).map(|entry| (hash_of(&entry), entry)).collect();
        entries.reverse();
        let mut counts = false;
        entries.retain(|(hash, entry)| {
            if let Entry::Item { item, .. } = entry {
                self.restorer.pass_over(item);
            }
            if !matches!(entry, Entry::Item { is_tied_to_next: true, .. }) {
                counts = self.settled.insert(*hash);
            }
            counts
        });
        let has_passed = |second| (1..=self.moment.second).contains(&second);
        if self.moment.flush.pending().is_some_and(has_passed) {
            return Ok(());
        }
        for batch in entries.chunks(BATCH) {
            let hashes: Vec<_> = batch.iter().map(|&(hash, _)| hash).collect();
            self.store.reader(()).prefetch_hashes(&hashes);
            for (_, entry) in batch {
                let Entry::Item { key, value, item, .. } = entry else { continue };
                if self.is_full || has_passed(item.expires) {
                    continue;
                }
                use kv_store::Error::{OutOfMemory, ValueTooLarge};
                match self.restorer.put(key, value, item) {
                    Err(error @ (OutOfMemory | ValueTooLarge { .. })) if self.may_lose => {
                        (self.outcome, self.is_full) = (Restored::InPart, error == OutOfMemory);
                    }
                    result => result.map_err(Error::DoesNotFit)?,
                }
            }
        }
        Ok(())
    }
}
