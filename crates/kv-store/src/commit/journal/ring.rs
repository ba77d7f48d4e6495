//! Noting a change. The hash goes into the ring before the change commits, and is counted after.
//! So the follower reads one place past the count of a held ring, and whoever takes the ring over
//! from a dead holder counts that place.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use kv_heap::{Guard, Owner, host};

use super::Journal;
use crate::commit::{Committer, Obstacle};
use crate::crash::{self, Point};
use crate::error::MAX_ATTEMPTS;
use crate::format::{RINGS, Ring};
use crate::log::{Draft, Form};
use crate::{Error, Store};

/// Neighbouring CPUs start this many rings apart, and go on to the next when a ring is full.
const CPU_STRIDE: usize = 11;

/// Hold this while the change commits.
pub(crate) struct Note<'a> {
    ring: &'a Ring,
    _guard: Guard<'a>,
}

impl Drop for Note<'_> {
    #[inline]
    fn drop(&mut self) {
        self.ring.count_note();
    }
}

impl Ring {
    #[inline]
    pub(super) fn pending(&self) -> u64 {
        // Pairs with the store in `end_round`, so the follower has read the places that we reuse.
        let released = self.released.load(Acquire);
        // Pairs with the store in `count_note`.
        self.noted.load(Acquire).wrapping_sub(released)
    }

    #[inline]
    fn pending_bytes(&self) -> u64 {
        self.noted_bytes.load(Relaxed).wrapping_sub(self.released_bytes.load(Relaxed))
    }

    #[inline]
    fn count_note(&self) {
        // Pairs with the load in `begin_round`, so the follower sees the change that was noted.
        self.noted.store(self.noted.load(Relaxed).wrapping_add(1), Release);
    }
}

impl Journal {
    /// A value larger than a ring's share gets an empty ring, and only so many rings take one.
    #[inline]
    fn has_room(&self, number: usize, bytes: u64) -> bool {
        let (ring, allowance) = (&self.rings[number], self.head.allowance.load(Relaxed));
        let pending_bytes = ring.pending_bytes();
        ring.pending() < self.ring_len()
            && (bytes == 0
                || pending_bytes.saturating_add(bytes) <= allowance / RINGS as u64
                || (pending_bytes == 0 && self.rank(number) * bytes <= allowance))
    }

    /// How many rings come before this one, apart from those that a stopped holder keeps empty.
    fn rank(&self, number: usize) -> u64 {
        let counts = |ring: &&Ring| ring.lock.seems_free() || ring.pending_bytes() > 0;
        self.rings[..number].iter().filter(counts).count() as u64
    }

    /// Takes a ring that is free, or whose holder is dead.
    pub(super) fn inherit<'a>(
        &self,
        ring: &'a Ring,
        owner: Owner,
        store: &Store,
    ) -> Option<Guard<'a>> {
        let guard = ring.lock.try_inherit(owner, &*store.liveness)?;
        if guard.inherited() && ring.pending() < self.ring_len() {
            ring.count_note();
        }
        Some(guard)
    }

    #[inline(never)]
    fn try_note(&self, hash: u64, bytes: u64, owner: Owner) -> Option<Note<'_>> {
        let first = host::current_cpu() * CPU_STRIDE;
        let (step, number, guard) = (0..RINGS)
            .map(|step| (step, (first + step) % RINGS))
            .filter(|&(_, number)| {
                self.rings[number].lock.seems_free() && self.has_room(number, bytes)
            })
            .filter_map(|(step, number)| {
                Some((step, number, self.rings[number].lock.try_lock(owner)?))
            })
            .find(|&(_, number, _)| self.has_room(number, bytes))?;
        let ring = &self.rings[number];
        // Pairs with the follower's load of the place past the count.
        self.place(number, ring.noted.load(Relaxed)).store(hash, Release);
        ring.noted_bytes.store(ring.noted_bytes.load(Relaxed).wrapping_add(bytes), Relaxed);
        self.start_clock();
        if step >= CPU_STRIDE {
            self.ask_for_round();
        }
        crash::at(Point::Noted);
        Some(Note { ring, _guard: guard })
    }
}

impl<'a> Committer<'a> {
    /// `item_len` is the length of the whole value. The backup knows nothing of chunks.
    #[inline(always)]
    pub(in crate::commit) fn note_record(
        &self,
        draft: &Draft<'_>,
        item_len: usize,
    ) -> Result<Option<Note<'a>>, Obstacle> {
        match draft.form {
            Form::Whole => self.note(draft.key_hash, draft.size()),
            Form::Head => self.note(draft.key_hash, draft.size() + item_len),
            Form::Chunk => Ok(None),
        }
    }

    /// `bytes` is about what the backup will have to write for the change.
    #[inline(always)]
    pub(in crate::commit) fn note(
        &self,
        hash: u64,
        bytes: usize,
    ) -> Result<Option<Note<'a>>, Obstacle> {
        let Some(journal) = self.journal else { return Ok(None) };
        let note = journal.try_note(hash, bytes as u64, self.owner);
        note.map(Some).ok_or(Obstacle::JournalFull { bytes: bytes as u32 })
    }

    pub(in crate::commit) fn note_patiently(&self, hash: u64) -> Result<Option<Note<'a>>, Error> {
        for _ in 0..MAX_ATTEMPTS {
            match self.note(hash, 0) {
                Ok(note) => return Ok(note),
                Err(_) => self.await_journal(0)?,
            }
        }
        Err(Error::Contended)
    }

    /// Waits until a ring is free that has room for a change of this size.
    pub fn await_journal(&self, bytes: u32) -> Result<(), Error> {
        let Some(journal) = self.journal else { return Ok(()) };
        let is_usable = |number| {
            journal.has_room(number, bytes.into())
                && journal.inherit(&journal.rings[number], self.owner, self.store).is_some()
        };
        self.await_disk(journal, bytes > 0, || (0..RINGS).any(is_usable))
    }
}
