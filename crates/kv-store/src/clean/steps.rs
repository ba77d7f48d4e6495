//! Cleaning in small steps, which writers do while no bookkeeper runs.
//!
//! A step holds nothing once it is over. It leaves a note of its progress in the cleaner's entry, for
//! whoever takes that next. The note is a hint: a victim is freed only if its dead bytes add up, or
//! else after one more pass over all of it.

use std::sync::atomic::Ordering::Relaxed;

use kv_heap::host;

use super::calendar::Calendar;
use super::pass::{Blocked, Pass};
use super::policy::{Need, Plan, Task};
use crate::commit::Cleaner;
use crate::log::{Extent, NEVER, SegmentId, Stream};
use crate::{Error, Store, Tier, Writer};

/// Work is measured in bytes, and dealing with a record takes as long as copying so many.
const RECORD_WORK: usize = 256;
/// A thread takes a step once it has written this much: about 20 small items.
const STEP_WORK: usize = 8 << 10;
/// A step does this many times as much, since survivors and scans make no room.
const PACE: usize = 5;
/// Steps begin this much earlier than a bookkeeper would, since they cannot hurry.
const LEAD_SEGMENTS: usize = 2;
/// After a look that found no work, or a scan that won little, only what makes room is done for so long.
const IDLE_MILLIS: u64 = 25;
const PLANS: [Plan; 3] = [Plan::Scan, Plan::Compact, Plan::Evict];

/// What one thread has written since its last step.
#[derive(Default)]
pub struct Backlog(usize);

impl Backlog {
    /// Counts a write of this many bytes. Returns whether a step is due.
    #[inline]
    pub fn add(&mut self, bytes: usize) -> bool {
        self.0 = self.0.saturating_add(RECORD_WORK + bytes);
        self.0 >= STEP_WORK
    }
}

/// How far the steps on one victim have got.
struct Progress {
    id: SegmentId,
    plan: Plan,
    /// It differs once the segment has been reused.
    stamp: u32,
    /// An offset in the segment, or for tables the number of a bucket.
    next: u32,
    /// The rest is as in [`Pass`].
    era: u32,
    moved_bytes: u32,
    evicted: u32,
    staying_bytes: u32,
    staying_due: u32,
}

impl Progress {
    fn new(store: &Store, cleaner: &Cleaner<'_>, id: SegmentId, plan: Plan) -> Self {
        Self {
            id,
            plan,
            stamp: stamp_of(store, id),
            next: 0,
            era: cleaner.lasting_flush().era(),
            moved_bytes: 0,
            evicted: 0,
            staying_bytes: 0,
            staying_due: NEVER,
        }
    }

    /// Removes the note, so that a step which fails or dies is not repeated.
    fn take(store: &Store, cleaner: &Cleaner<'_>) -> Option<Self> {
        let words = cleaner.progress();
        let [victim, stamp, next, era, moved_bytes, evicted, staying_bytes, staying_due] =
            words.each_ref().map(|word| word.load(Relaxed));
        words[0].store(0, Relaxed);
        let (id, plan) =
            (store.log.segment_id(victim as usize / 4)?, *PLANS.get(victim as usize % 4)?);
        Some(Self { id, plan, stamp, next, era, moved_bytes, evicted, staying_bytes, staying_due })
    }

    fn leave(&self, cleaner: &Cleaner<'_>) {
        let &Self {
            id, stamp, next, era, moved_bytes, evicted, staying_bytes, staying_due, ..
        } = self;
        let plan = PLANS.iter().position(|&plan| plan == self.plan).unwrap_or(PLANS.len());
        let victim = (4 * id.index() + plan) as u32;
        let values = [victim, stamp, next, era, moved_bytes, evicted, staying_bytes, staying_due];
        // The first word makes the note count, so it comes last.
        for (word, value) in cleaner.progress().iter().zip(values).rev() {
            word.store(value, Relaxed);
        }
    }
}

fn stamp_of(store: &Store, id: SegmentId) -> u32 {
    store.log.segment(id).freed_at.number() as u32
}

impl<'a> Writer<'a> {
    /// Cleans in proportion to the backlog, which it clears. It never waits. Heaps that evict nothing,
    /// or that [need a bookkeeper](Store::needs_bookkeeper), are left to writers that run out of room.
    #[inline(never)]
    pub fn clean_step(&self, backlog: &mut Backlog) -> Result<(), Error> {
        let (store, work) = (self.store(), std::mem::take(&mut backlog.0).max(STEP_WORK));
        if store.needs_bookkeeper() || !store.evicts() {
            return Ok(());
        } else if store.is_recovery_due() {
            return self.sweep_briefly();
        }
        let (idle_at, now) = (&store.header.idle_at, host::coarse_unix_millis());
        let is_resting = idle_at.load(Relaxed).abs_diff(now) < IDLE_MILLIS;
        let free = store.log.free_segments(Tier::Fast);
        let need = match free.checked_sub(store.log.free_target(Tier::Fast)) {
            Some(LEAD_SEGMENTS..) if is_resting => return Ok(()),
            Some(LEAD_SEGMENTS..) => Need::None,
            Some(_) if !is_resting => Need::Steps,
            _ => Need::LateSteps,
        };
        let Some(cleaner) = self.commit.become_cleaner()? else { return Ok(()) };
        self.commit.settle_flush()?;
        if let Some(progress) = Progress::take(store, &cleaner) {
            return self.go_on(&cleaner, progress, work.saturating_mul(PACE));
        }
        // Choosing takes as long as a step, and so is one.
        if need > Need::None {
            store.recount_some_tables();
        }
        match store.choose_task(Tier::Fast, need, true).task {
            Some(Task::Clean(id, plan)) if store.log.extent(id).is_none() => {
                self.clean_segment(&cleaner, id, plan, false)?;
            }
            Some(Task::Clean(id, plan)) => {
                store.rest(id);
                if plan == Plan::Scan || !store.is_pinned(id) {
                    Progress::new(store, &cleaner, id, plan).leave(&cleaner);
                }
            }
            Some(Task::Seal(id, lane)) => self.seal(id, lane),
            None => idle_at.store(now, Relaxed),
        }
        Ok(())
    }

    #[inline(never)]
    fn go_on(&self, cleaner: &Cleaner<'a>, progress: Progress, work: usize) -> Result<(), Error> {
        let (store, id) = (self.store(), progress.id);
        let Some(mut pass) = self.begin_pass(cleaner, id, progress.plan, false) else {
            return Ok(());
        };
        let Some(extent) = pass.extent.filter(|_| stamp_of(store, id) == progress.stamp) else {
            return Ok(());
        };
        // Half cleaned, it would look worth compacting to others.
        store.rest(id);
        (pass.era, pass.evicted) = (progress.era, progress.evicted.into());
        pass.moved_earlier_bytes = progress.moved_bytes as usize;
        pass.staying.add_rest(progress.staying_bytes as usize, progress.staying_due);
        match pass.step(extent, progress.next as usize, work) {
            Ok(Some(next)) => {
                pass.count_moves();
                let progress = Progress {
                    next: next as u32,
                    moved_bytes: (pass.moved_earlier_bytes + pass.moved_bytes) as u32,
                    evicted: pass.evicted as u32,
                    staying_bytes: pass.staying.bytes() as u32,
                    staying_due: pass.staying.next_due(),
                    ..progress
                };
                progress.leave(cleaner);
            }
            Ok(None) => {
                store.log.segment(id).rest_until.store(0, Relaxed);
                if pass.staying.bytes() > extent.fill / 5 * 4 {
                    store.header.idle_at.store(host::coarse_unix_millis(), Relaxed);
                }
                pass.finish(true);
            }
            Err(blocked) => {
                pass.finish(false);
                if let Blocked::Failed(error) = blocked {
                    return Err(error);
                }
            }
        }
        Ok(())
    }
}

impl Pass<'_, '_> {
    /// Returns where the next step begins, unless the victim is done.
    fn step(&mut self, extent: Extent, from: usize, work: usize) -> Result<Option<usize>, Blocked> {
        self.ensure_room(extent)?;
        if extent.stream == Stream::Index {
            // A table is copied slot by slot.
            return match self.move_tables(from, work / 4)? {
                None if from > 0 => self.start_over(),
                next => Ok(next),
            };
        }
        let part = from..self.end_of_step(extent, from, work);
        if self.plan != Plan::Scan {
            self.skim(part.clone())?;
        } else if !self.walk(part.clone())? {
            return self.start_over();
        }
        if part.end < extent.fill {
            Ok(Some(part.end))
        } else if self.is_all_dead(extent) || self.plan == Plan::Scan && self.staying.bytes() > 0 {
            Ok(None)
        } else {
            self.start_over()
        }
    }

    /// One pass over the whole victim, which trusts nothing that earlier steps have said.
    fn start_over(&mut self) -> Result<Option<usize>, Blocked> {
        self.staying = Calendar::new(self.writer.store().now());
        self.run().map(|()| None)
    }

    fn end_of_step(&self, extent: Extent, from: usize, mut work: usize) -> usize {
        let (store, mut end) = (self.writer.store(), from);
        let start = store.log.start_of(self.victim.id);
        while end < extent.fill && work > 0 {
            let Some(record) = store.log.record_at(start + end) else { return extent.fill };
            // Neighbours tend to have one size.
            store.heap.prefetch(start + end + 16 * record.size());
            end += record.size();
            work = work.saturating_sub(RECORD_WORK + record.size());
        }
        end.min(extent.fill)
    }
}
