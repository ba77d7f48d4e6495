//! Noting a change. The hash goes into the ring before the change commits, and is counted after.
//! So the follower reads one place past the count of a held ring, and whoever takes the ring over
//! from a dead holder counts that place.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use kv_heap::{Guard, Owner, host};

use super::Journal;
use crate::commit::Committer;
use crate::crash::{self, Point};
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
        let released = self.released.load(Acquire);
        self.noted.load(Acquire).wrapping_sub(released)
    }

    #[inline]
    fn count_note(&self) {
        self.noted.store(self.noted.load(Relaxed).wrapping_add(1), Release);
    }
}

impl Journal {
    /// A value larger than a ring's share gets an empty ring, and only so many rings take one.
    #[inline]
    fn has_room(&self, number: usize, bytes: u64) -> bool {
        let (ring, allowance) = (&self.rings[number], self.head.allowance.load(Relaxed));
        let pending_bytes =
            ring.noted_bytes.load(Relaxed).wrapping_sub(ring.released_bytes.load(Relaxed));
        ring.pending() < self.ring_len()
            && (bytes == 0
                || pending_bytes.saturating_add(bytes) <= allowance / RINGS as u64
                || (pending_bytes == 0 && number as u64 * bytes <= allowance))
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

    #[inline]
    fn try_note<'a>(
        &'a self,
        (hash, bytes): (u64, u64),
        lock: impl Fn(&'a Ring) -> Option<Guard<'a>>,
    ) -> Option<Note<'a>> {
        let first = host::current_cpu() * CPU_STRIDE;
        let (step, number, guard) = (0..RINGS)
            .map(|step| (step, (first + step) % RINGS))
            .filter(|&(_, number)| self.has_room(number, bytes))
            .filter_map(|(step, number)| Some((step, number, lock(&self.rings[number])?)))
            .find(|&(_, number, _)| self.has_room(number, bytes))?;
        let ring = &self.rings[number];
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
    /// `item_len` is the length of the whole value, which a head does not hold itself.
    #[inline(always)]
    pub(in crate::commit) fn note_record(
        &self,
        draft: &Draft<'_>,
        item_len: usize,
    ) -> Result<Option<Note<'a>>, Error> {
        let in_chunks = if draft.form == Form::Head { item_len } else { 0 };
        self.note(draft.key_hash, draft.size() + in_chunks)
    }

    /// `bytes` is about what the backup will have to write for the change.
    #[inline(always)]
    pub(in crate::commit) fn note(
        &self,
        hash: u64,
        bytes: usize,
    ) -> Result<Option<Note<'a>>, Error> {
        self.journal.map(|journal| self.note_in(journal, (hash, bytes as u64))).transpose()
    }

    #[inline(never)]
    fn note_in(&self, journal: &'a Journal, note: (u64, u64)) -> Result<Note<'a>, Error> {
        match journal.try_note(note, |ring| ring.lock.try_lock(self.owner)) {
            Some(note) => Ok(note),
            None => self.await_disk(journal, || {
                journal.try_note(note, |ring| journal.inherit(ring, self.owner, self.store))
            }),
        }
    }
}
