//! What a heap remembers of its backup, so that it can tell that log from an older or a newer one.

use std::sync::atomic::Ordering::SeqCst;

use super::Journal;
use crate::Store;
use crate::format::{LOG_MARK_OFFSET, LogMarkWords};

/// How far the backup had got. A heap keeps it while it has no backup, and hands it to its successor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogMark {
    /// The timeline that `position` is in, or zero if libkv 0.1 wrote it.
    pub timeline: u64,
    /// One that is being begun, and that the log may be in already.
    pub next_timeline: u64,
    /// The log has been synced up to here.
    pub position: u64,
    /// Nothing has been written past here.
    pub reach: u64,
    /// When `position` was reached, or zero if that is unknown.
    pub second: u64,
}

impl Journal {
    /// Whether libkv 0.1 did the last round.
    pub(super) fn is_followed_by_legacy(&self) -> bool {
        let position = self.position();
        position != self.mark.position.load(SeqCst) && position != self.mark.witness.load(SeqCst)
    }
}

impl Store {
    fn mark_words(&self) -> &LogMarkWords {
        self.heap.at(LOG_MARK_OFFSET)
    }

    pub fn log_mark(&self) -> LogMark {
        let words = self.mark_words();
        let position = words.position.load(SeqCst);
        match self.journal().filter(|journal| journal.is_followed_by_legacy()) {
            Some(journal) => {
                let position = journal.position();
                LogMark { position, reach: position, ..LogMark::default() }
            }
            _ => LogMark {
                timeline: words.timeline.load(SeqCst),
                next_timeline: words.next_timeline.load(SeqCst),
                reach: words.reach.load(SeqCst),
                second: words.second.load(SeqCst),
                position,
            },
        }
    }

    /// In this order, a death between two stores leaves a mark that still fits the log.
    pub fn set_log_mark(&self, mark: LogMark) {
        let words = self.mark_words();
        if let Some(journal) = self.journal().filter(|journal| !journal.is_followed_by_legacy()) {
            words.witness.store(journal.position(), SeqCst);
        }
        words.reach.store(mark.reach, SeqCst);
        words.timeline.store(mark.timeline, SeqCst);
        words.next_timeline.store(mark.next_timeline, SeqCst);
        words.position.store(mark.position, SeqCst);
        words.second.store(mark.second, SeqCst);
        self.persist(words);
    }

    /// The heap that the backup's digest named when this one last had to do with it.
    pub fn backup_link(&self) -> u64 {
        self.header.backup_link.load(SeqCst)
    }

    pub fn set_backup_link(&self, heap_id: u64) {
        self.header.backup_link.store(heap_id, SeqCst);
    }
}
