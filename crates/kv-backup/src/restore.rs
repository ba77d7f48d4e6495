//! Rebuilding a heap. One thread reads the log and selects the items that count, while the caller's
//! stores them.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::thread;

use kv_store::{Caller, Item, Restorer, SCRATCH_BYTES, Settings, Store};

use crate::allowance::Allowance;
use crate::entry::Entry;
use crate::growth::Growth;
use crate::segment::Moment;
use crate::selection::{File, Selected, Selector};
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
    restorer: Restorer<'a>,
    /// Of the last frame.
    moment: Moment,
    may_lose: bool,
    outcome: Restored,
    is_full: &'a AtomicBool,
    growth: Growth<'a>,
}

impl Log {
    /// Fills a new heap that has the log's [seed](Log::heap), and that nobody else uses yet.
    /// `grow_to` gives it that much memory, if it can. If `grow_to` also shows as the heap's
    /// [budget](Store::show_budget) how much it could give, the restore stays within that.
    pub fn restore(
        &mut self,
        store: &Store,
        caller: &Caller,
        grow_to: impl Fn(usize),
        mut report: impl FnMut(Progress),
    ) -> Result<Restored, Error> {
        self.ensure_restorable()?;
        let (settings, mut scratch) = (store.settings(), vec![0; SCRATCH_BYTES]);
        let (last_moment, all_bytes) = (self.last_moment()?, self.disk_bytes());
        let largest_file = self.digest.segments.iter().map(|segment| segment.bytes).max();
        let allowance = Allowance::new(store, largest_file.unwrap_or(0) as usize);
        let is_full = AtomicBool::new(false);
        // The newest items come first, and would be the first to be evicted.
        store.configure(Settings { evict: false, ..settings });
        let writer = store.writer(caller, &mut scratch);
        let mut replay = last_moment.map(|moment| {
            store.clock().set_step(moment.clock_step);
            Replay {
                restorer: writer.into_restorer(moment.flush),
                may_lose: settings.evict,
                outcome: Restored::Whole,
                is_full: &is_full,
                growth: Growth::new(store, &allowance, &grow_to),
                moment,
            }
        });
        if let Some(replay) = &mut replay {
            let (sender, receiver) = mpsc::sync_channel(0);
            let selector = Selector::new(self, store, replay.moment, &allowance, sender, &is_full);
            let highest_cas = thread::scope(|scope| {
                let selecting = scope.spawn(|| selector.run());
                for Selected { items, done_bytes } in receiver {
                    if let Some((file, offsets)) = items {
                        replay.put_all(&file, &offsets)?;
                    }
                    replay.growth.look_at_memory();
                    report(Progress { read_bytes: done_bytes, all_bytes });
                }
                selecting.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })?;
            replay.restorer.pass_over(highest_cas);
        }
        let ending = replay.map(|Replay { restorer, outcome, moment, .. }| {
            restorer.finish();
            (outcome, moment)
        });
        store.configure(settings);
        store.set_backup_link(self.digest.heap_id);
        self.mark_as_reached(store);
        let Some((outcome, moment)) = ending else { return Ok(Restored::Whole) };
        // With a clock that has gone back, the log has items that we took for expired and it may not.
        if outcome == Restored::Whole
            && moment.second <= store.now()
            && let Some(journal) = store.journal()
        {
            journal.start_at(self.position());
        }
        Ok(outcome)
    }

    /// `None` if the log has no frame.
    fn last_moment(&mut self) -> Result<Option<Moment>, Error> {
        for index in (0..self.digest.segments.len()).rev() {
            let file = File::read(self, index)?;
            if let Some(last) = self.digest.segments[index].frames(&file.bytes, false).last() {
                return Ok(Some(last.moment));
            }
        }
        Ok(None)
    }
}

impl Replay<'_> {
    fn put_all(&mut self, file: &File, offsets: &[u32]) -> Result<(), Error> {
        let mut items = Vec::with_capacity(BATCH);
        for batch in offsets.chunks(BATCH) {
            for &offset in batch {
                if let Some((Entry::Item { key, value, item, .. }, _)) =
                    Entry::decode(&file.bytes[offset as usize..])
                {
                    self.restorer.prefetch(key);
                    items.push((key, value, item));
                }
            }
            for (key, value, item) in items.drain(..) {
                self.put(key, value, &item)?;
            }
        }
        Ok(())
    }

    fn put(&mut self, key: &[u8], value: &[u8], item: &Item) -> Result<(), Error> {
        use kv_store::Error::{OutOfMemory, ValueTooLarge};
        if self.is_full.load(Relaxed) {
            return Ok(());
        }
        self.growth.expect(key.len() + value.len(), item);
        let mut result = self.restorer.put(key, value, item);
        while result == Err(OutOfMemory) && self.growth.grow_full_heap(self.may_lose) {
            result = self.restorer.put(key, value, item);
        }
        match result {
            Err(error @ (OutOfMemory | ValueTooLarge { .. })) if self.may_lose => {
                self.outcome = Restored::InPart;
                self.is_full.store(error == OutOfMemory, Relaxed);
                Ok(())
            }
            result => result.map_err(Error::DoesNotFit),
        }
    }
}
