//! Waiting for the disk: before a write if it lags, and afterwards for a sync.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;
use std::task::Poll;
use std::time::Duration;

use kv_heap::host::{OwnTime, Stopwatch};

use super::{Journal, STALL_MILLIS, WINDOW_MILLIS};
use crate::commit::Committer;
use crate::{DiskTrouble, Error};

const STALL: Duration = Duration::from_millis(STALL_MILLIS);
const NAP: Duration = Duration::from_millis(10);

/// Stands for all the writes that had ended when it was drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyncTicket {
    round: u64,
    drawn: Stopwatch,
    timeout: Duration,
}

impl Journal {
    /// Returns the round's number.
    pub fn ask_for_round(&self) -> u64 {
        // Pairs with the addition in `begin_round`: that round sees our changes, or we see it begun.
        fence(SeqCst);
        let round = self.head.begun.load(SeqCst).wrapping_add(1);
        if self.head.wanted.load(SeqCst) != round {
            self.head.wanted.fetch_max(round, SeqCst);
            self.head.bell.ring();
        }
        round
    }

    #[inline]
    fn fault(&self) -> Option<DiskTrouble> {
        Some(self.head.fault.load(Relaxed) as i32).filter(|&code| code != 0).map(DiskTrouble::Os)
    }

    fn sync_fault(&self) -> Option<DiskTrouble> {
        if self.is_followed_by_legacy() {
            return self.fault();
        }
        Some(self.head.sync_fault.load(Relaxed) as i32)
            .filter(|&code| code != 0)
            .map(DiskTrouble::Os)
    }

    fn is_disk_full(&self) -> bool {
        matches!(self.fault(), Some(DiskTrouble::Os(code)) if DiskTrouble::means_full(code))
    }

    #[inline(never)]
    fn keeps_up(&self) -> bool {
        self.fault().is_none() && self.lag_millis().is_none_or(|lag| lag < WINDOW_MILLIS)
    }

    pub fn ticket(&self, lock_timeout: Duration) -> SyncTicket {
        SyncTicket {
            round: self.ask_for_round(),
            drawn: Stopwatch::start(),
            timeout: lock_timeout.max(STALL),
        }
    }

    pub fn redeem(&self, ticket: SyncTicket) -> Poll<Result<(), Error>> {
        if self.head.done.get() >= ticket.round {
            return Poll::Ready(Ok(()));
        }
        let late = || (ticket.drawn.elapsed() > ticket.timeout).then_some(DiskTrouble::Lag);
        self.sync_fault()
            .or_else(late)
            .map_or(Poll::Pending, |why| Poll::Ready(Err(Error::NotDurable(why))))
    }
}

impl Committer<'_> {
    pub fn sync(&self) -> Result<(), Error> {
        let journal = self.journal.ok_or(Error::NoBackup)?;
        let ticket = journal.ticket(self.lock_timeout);
        loop {
            let seen = journal.head.done.get();
            match journal.redeem(ticket) {
                Poll::Ready(result) => return result,
                Poll::Pending => journal.head.done.wait_for_change(seen, NAP),
            }
        }
    }

    /// Whether each write is to wait until it is on disk.
    #[inline(always)]
    pub fn syncs_always(&self) -> bool {
        self.journal.is_some_and(Journal::syncs_always)
    }

    /// Whether the backup lets a write begin now, and end without waiting for the disk.
    #[inline(always)]
    pub fn is_admitted_at_once(&self) -> bool {
        self.journal.is_none_or(|journal| !journal.syncs_always() && journal.keeps_up())
    }

    /// Waits until the backup lets a write begin. Call it with no lock held.
    pub fn admit(&self, adds: bool) -> Result<(), Error> {
        let Some(journal) = self.journal else { return Ok(()) };
        self.await_disk(journal, adds, || journal.keeps_up() || !adds && journal.is_disk_full())
    }

    /// A full disk refuses only a change that `adds` to the log. The others are how it gets room.
    pub(super) fn await_disk(
        &self,
        journal: &Journal,
        adds: bool,
        is_ready: impl Fn() -> bool,
    ) -> Result<(), Error> {
        let mut time = None;
        loop {
            let (seen, is_exempt) = (journal.head.done.get(), !adds && journal.is_disk_full());
            if is_ready() {
                return Ok(());
            } else if self.store.is_retired() {
                return Err(Error::Retired);
            } else if let Some(trouble) = journal.fault().filter(|_| !is_exempt) {
                return Err(Error::Backup(trouble));
            }
            journal.start_clock();
            journal.ask_for_round();
            if time.get_or_insert_with(OwnTime::start).tick() > STALL
                || !is_exempt && journal.lag_millis() > Some(WINDOW_MILLIS + STALL_MILLIS)
            {
                return Err(Error::Backup(DiskTrouble::Lag));
            } else if !self.waits {
                return Err(Error::BackupBusy);
            }
            journal.head.done.wait_for_change(seen, NAP);
        }
    }
}
