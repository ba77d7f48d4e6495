//! Keeping the log in step with the heap, one round at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kv_heap::Owner;
use kv_store::{BackupFigures, DiskTrouble, Journal, Store};
use rustix::io::Errno;
use tracing::{info, warn};

use crate::copier::Copier;
use crate::notes::{Batch, Notes};
use crate::rewrite::Rewrite;
use crate::scrub::Scrub;
use crate::space::Space;
use crate::victim::Victim;
use crate::{Error, Log, Tuning};

/// A round also notices files that have gone, and room that has come.
const LONGEST_REST: Duration = Duration::from_secs(10);
/// While the disk is full, rounds empty the journal for deletes.
const FULL_REST: Duration = Duration::from_millis(50);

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
    notes: Arc<Notes<'a>>,
    tuning: Tuning,
    space: Space,
    figures: BackupFigures,
    rewrite: Option<Rewrite>,
    scrub: Scrub,
    lap: Lap,
    logged_clock_step: i32,
    /// Whether the last round left items out for want of room.
    is_late: bool,
    is_full: bool,
}

impl<'a> Follower<'a> {
    /// The heap must have a journal.
    pub fn new(log: Log, store: &'a Store, owner: Owner, tuning: Tuning) -> Result<Self, Error> {
        let journal = store.journal().ok_or(kv_store::Error::NoBackup)?;
        // What our predecessor owed has gone with it.
        if journal.has_gap() {
            journal.declare_gap();
        }
        if log.is_remote() {
            journal.allow(u64::MAX);
            journal.set_faults(0, 0);
        }
        Ok(Self {
            notes: Notes::new(store, journal, owner, log.monitor()).into(),
            space: Space::of(&tuning, store, log.capacities()),
            figures: journal.figures(),
            rewrite: None,
            scrub: Scrub::new(),
            lap: Lap::default(),
            logged_clock_step: 0,
            is_late: false,
            is_full: false,
            log,
            store,
            journal,
            tuning,
        })
    }

    /// Present if writers must not wait for rounds. Another thread must then keep absorbing them.
    pub fn notes_to_absorb(&self) -> Option<Arc<Notes<'a>>> {
        self.log.is_remote().then(|| self.notes.clone())
    }

    /// Whether more rounds would bring the replicas that work any further.
    pub fn has_pending_work(&self) -> bool {
        self.is_at_work() || self.log.has_laggard()
    }

    pub fn has_laggard(&self) -> bool {
        self.log.has_laggard()
    }

    /// Whether the log is being written again, and cannot be relied on until that is done.
    pub fn owes_rewrite(&self) -> bool {
        self.rewrite.as_ref().is_some_and(|rewrite| rewrite.fills_gap)
    }

    fn is_at_work(&self) -> bool {
        let mends = self.rewrite.is_some() || self.log.first_damaged().is_some();
        self.log.head_bytes().is_some() && (self.wants_cleaning() || mends && !self.is_late)
    }

    /// Whether the next round has to wait, even if there are changes.
    pub fn is_held_up(&self) -> bool {
        self.log.head_bytes().is_none() || self.is_full || self.is_late
    }

    /// Whether sets are refused for want of room.
    pub fn is_full(&self) -> bool {
        self.is_full
    }

    /// How long the next round can wait if nothing changes.
    pub fn rest(&self) -> Duration {
        if self.is_at_work() {
            return Duration::ZERO;
        }
        let scrub = self.log.head_bytes().map(|_| self.scrub.read_at);
        let due = self.log.next_care().into_iter().chain(scrub).min();
        let longest = if self.is_full || self.is_late { FULL_REST } else { LONGEST_REST };
        due.map_or(longest, |due| due.saturating_duration_since(Instant::now()).min(longest))
    }

    /// Puts on disk every change that was committed before this call, if there is room. After a
    /// failure, writes are refused until a later round succeeds.
    pub fn round(&mut self) -> Result<(), Error> {
        let mut result = self.try_round();
        if result.as_ref().is_err_and(Error::is_disturbance) {
            result = self.try_round();
        }
        if let Err(error @ Error::Store(_)) = &result {
            self.log.abandon(error);
        }
        let errno = result.as_ref().err().map(Error::errno);
        self.is_full = errno.map_or(self.is_full, DiskTrouble::means_full) && !self.log.is_remote();
        if errno.is_some() && self.is_full {
            self.notes.make_room();
        }
        self.publish(errno);
        result
    }

    /// Tells clients what they may do, and people how the replicas are.
    fn publish(&mut self, errno: Option<i32>) {
        let no_space = Errno::NOSPC.raw_os_error();
        let for_syncs = errno
            .or_else(|| self.log.missing_quorum().map(|error| error.errno()))
            .or((self.is_full && self.is_late && !self.wants_cleaning()).then_some(no_space));
        let for_writes = errno
            .filter(|_| !self.log.is_remote())
            .or(self.is_full.then_some(no_space))
            .or(for_syncs.filter(|_| self.journal.syncs_always()));
        self.journal.set_faults(for_writes.unwrap_or(0), for_syncs.unwrap_or(0));
        let (behind, lag) = self.log.report();
        let since = lag.map(|lag| self.store.clock().millis().saturating_sub(lag));
        self.notes.show_laggards(behind, since);
        self.journal
            .set_figures(BackupFigures { disk_bytes: self.log.disk_bytes(), ..self.figures });
        if let Some(round) = self.log.take_confirmed() {
            self.journal.confirm(round);
        }
    }

    fn try_round(&mut self) -> Result<(), Error> {
        self.prepare()?;
        // Before the notes are taken, so that whatever has killed an entry is in this round too.
        let victim = self.choose_victim()?;
        let batch = self.notes.take(self.log.is_remote());
        let (left, won_bytes) = match self.write(victim, &batch) {
            Ok(outcome) => outcome,
            Err(error) => {
                self.notes.give_back(batch);
                self.rewrite.iter_mut().for_each(Rewrite::forget_unsynced);
                return Err(error);
            }
        };
        let owes_more = self.owes_rewrite();
        let used_bytes = self.log.used_bytes();
        self.is_full = self.space.is_full(used_bytes)
            || self.is_late && self.space.is_disk_bound && !self.wants_cleaning();
        if !self.log.is_remote() {
            self.journal.allow(self.space.allowance(used_bytes, won_bytes, self.tuning.heap_bytes));
        }
        self.notes.settle(&batch, &left, owes_more);
        if left.is_empty() && !owes_more && !self.journal.has_declared_gap() {
            self.log.end_round(batch.round.number);
        }
        Ok(())
    }

    /// Makes the log fit to be appended to.
    fn prepare(&mut self) -> Result<(), Error> {
        if self.log.head_bytes().is_none() {
            self.log.resume(self.store)?;
        }
        self.log.tend(self.space.most_log_bytes(), self.is_full);
        let (lists, began) = (self.scrub.is_listing_due(), Instant::now());
        self.log.probe(self.space.reserve_bytes(), lists)?;
        if lists {
            self.scrub.note_listing(began, self.log.is_remote());
        }
        self.space = Space::of(&self.tuning, self.store, self.log.capacities());
        self.scrub.read_on(&self.log);
        self.mend()?;
        if self.journal.take_gap() {
            self.begin_rewrite(true).inspect_err(|_| self.journal.declare_gap())?;
        }
        self.rewrite.iter_mut().try_for_each(|rewrite| rewrite.list_more(self.store))
    }

    /// The heap has all that the log should, so damage that no replica can mend means writing it again.
    fn mend(&mut self) -> Result<(), Error> {
        let Some(number) = self.log.first_damaged() else { return Ok(()) };
        if self.rewrite.as_ref().is_some_and(|it| it.fills_gap && number < it.first_segment) {
            return Ok(());
        }
        if number == self.log.position() >> 32 {
            self.log.rotate(self.store)?;
        }
        match self.log.mend(number) {
            Err(Error::Damaged(faults)) => {
                warn!("{}; the backup will be written again from the heap", faults.join("; "));
                self.journal.declare_gap();
                Ok(())
            }
            result => result,
        }
    }

    fn begin_rewrite(&mut self, fills_gap: bool) -> Result<(), Error> {
        info!("writing the whole heap to the backup");
        let first_segment = match self.log.head_bytes() {
            Some(crate::segment::HEADER_BYTES) => self.log.position() >> 32,
            _ => self.log.rotate(self.store)?,
        };
        self.rewrite = Some(Rewrite::new(self.store, first_segment, fills_gap));
        self.lap = Lap::default();
        Ok(())
    }

    /// Whether the oldest segment is from before the rewrite that is under way.
    fn has_old_segments(&self) -> bool {
        let oldest = self.log.digest.segments.first();
        self.rewrite
            .as_ref()
            .zip(oldest)
            .is_some_and(|(it, oldest)| oldest.number < it.first_segment)
    }

    fn wants_cleaning(&self) -> bool {
        let used_bytes = self.log.used_bytes();
        (self.is_late || self.space.is_short(used_bytes))
            && (self.has_old_segments() || self.space.has_dead(used_bytes))
            && self.rewrite.as_ref().is_none_or(Rewrite::is_listed)
    }

    fn choose_victim(&mut self) -> Result<Option<Victim>, Error> {
        if !self.wants_cleaning() {
            return Ok(None);
        }
        if self.log.digest.segments.len() == 1 {
            self.log.rotate(self.store)?;
        }
        let &[segment, _, ..] = &self.log.digest.segments[..] else { return Ok(None) };
        match self.log.read(0) {
            Ok(file) => Victim::of(segment, &file, self.store).map(Some),
            Err(Error::Damaged(_)) if self.has_old_segments() && self.owes_rewrite() => {
                self.log.set_incomplete(true)?;
                Victim::of(segment, &[], self.store).map(Some)
            }
            // The next round mends it.
            Err(Error::Damaged(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Returns the hashes that found no room, and how many bytes cleaning has won.
    fn write(&mut self, victim: Option<Victim>, batch: &Batch) -> Result<(Vec<u64>, u64), Error> {
        let has_old_segments = self.has_old_segments();
        let mut copier = Copier::new(&mut self.log, self.store, self.space, self.rewrite.as_mut());
        let (mut left, mut moved_bytes) = (Vec::new(), 0);
        // What the victim has must go into the log whatever the room, or its last version would be lost.
        let (urgent, others): (Vec<_>, Vec<_>) =
            batch.hashes.iter().partition(|&&hash| victim.as_ref().is_some_and(|it| it.has(hash)));
        self.figures.written_bytes += copier.copy(&urgent, None)?;
        if let Some(victim) = &victim {
            let mut is_written = |hash: u64| {
                urgent.binary_search(&hash).is_ok()
                    || has_old_segments
                        && copier.rewrite.as_mut().is_some_and(|it| it.has_written(hash))
            };
            let live: Vec<_> = victim.live.iter().copied().filter(|&it| !is_written(it)).collect();
            moved_bytes = copier.copy(&live, None)?;
            if let Some(rewrite) = copier.rewrite.as_mut().filter(|it| it.fills_gap) {
                // In a gap, keys have changed without a note, and this may be their last version.
                let unlogged = victim.outdated.iter().copied().filter(|&hash| rewrite.awaits(hash));
                let (unlogged, mut dropped): (Vec<_>, _) = (unlogged.collect(), Vec::new());
                copier.credit_bytes = victim.segment.bytes;
                moved_bytes += copier.copy(&unlogged, Some(&mut dropped))?;
                copier.credit_bytes = 0;
                if !dropped.is_empty() {
                    copier.log.set_incomplete(true)?;
                }
            }
            self.figures.cleaner_bytes += moved_bytes;
        }
        self.figures.written_bytes += copier.copy(&others, Some(&mut left))?;

        let (mut rewritten_bytes, mut unwritten) = (0, Vec::new());
        while rewritten_bytes < 2 * self.space.segment_bytes
            && unwritten.is_empty()
            && !(has_old_segments && self.space.is_short(copier.used_bytes()))
            && let Some(hashes) = copier.rewrite.as_mut().map(|rewrite| rewrite.next_hashes())
            && !hashes.is_empty()
        {
            rewritten_bytes += copier.copy(&hashes, Some(&mut unwritten))?;
        }
        self.figures.written_bytes += rewritten_bytes;
        self.is_late = !left.is_empty() || !unwritten.is_empty();

        let is_rewritten =
            left.is_empty() && copier.rewrite.as_mut().is_some_and(|it| it.is_done());
        let clock_step = self.store.clock().step();
        if copier.has_copied
            || victim.is_some()
            || is_rewritten
            || clock_step != self.logged_clock_step
        {
            copier.sync()?;
            self.logged_clock_step = clock_step;
        }
        if let Some(rewrite) = self.rewrite.as_ref().filter(|_| is_rewritten) {
            self.log.drop_before(self.store, rewrite.first_segment)?;
            self.log.set_incomplete(false)?;
            self.rewrite = None;
        }
        let Some(Victim { segment, .. }) = victim else { return Ok((left, 0)) };
        self.log.drop_before(self.store, segment.number + 1)?;
        self.count_lap(segment.number, moved_bytes)?;
        Ok((left, segment.bytes.saturating_sub(moved_bytes)))
    }

    /// Equal entries of one key all look live, and only a rewrite gets rid of them.
    fn count_lap(&mut self, cleaned: u64, moved_bytes: u64) -> Result<(), Error> {
        if cleaned >= self.lap.last_segment {
            self.lap = Lap { last_segment: self.log.position() >> 32, moved_bytes: 0 };
        }
        self.lap.moved_bytes += moved_bytes;
        if self.lap.moved_bytes > self.space.live_bytes && self.rewrite.is_none() {
            self.begin_rewrite(false)?;
        }
        Ok(())
    }
}
