//! A bucket's table: cache lines of one summary word and seven slots, stored in the log.
//!
//! An entry belongs in its home line, chosen by its tag. If that is full it goes to the next line
//! with room, and the home line's summary says so:
//!
//! ```text
//!  63                  32 31     16 15      0
//! +----------------------+---------+---------+
//! |  bucket ^ LINE_MARK  |  reach  | filter  |   filter: one bit per displaced tag, modulo 16
//! +----------------------+---------+---------+   reach: how many lines on they may be
//! ```

use std::num::NonZeroU32;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use kv_heap::{Line, Mapping};

use super::bucket_id::BucketId;
use super::slot::{KIND_MASK, Kind, LIVE_MASK, PATTERN_MASK, Pattern, Place, Slot, TAG_BITS};
use crate::format::LINE_BYTES;

pub(super) const SLOTS_PER_LINE: usize = 7;
/// A reach beyond the length of any table.
const FULL_REACH: u64 = 0x8000 << 16;
const LINE_MARK: u32 = 0xb5c0_0000;

/// `frozen << 63 | tag << 56 | lines << 40 | offset / 64`, or zero for no table. A table is frozen
/// while a writer copies it, and the tag tells that writer from a later one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Descriptor(pub u64);

impl Descriptor {
    const FROZEN: u64 = 1 << 63;
    pub(super) const FREEZE_BITS: u64 = 0xff << 56;

    pub fn new(offset: usize, lines: usize) -> Self {
        Self((lines as u64) << 40 | (offset / LINE_BYTES) as u64)
    }

    #[inline(always)]
    pub fn offset(self) -> usize {
        (self.0 & ((1 << 40) - 1)) as usize * LINE_BYTES
    }

    #[inline(always)]
    pub fn lines(self) -> usize {
        (self.0 >> 40) as u16 as usize
    }

    /// Its number among all the lines of the heap.
    #[inline(always)]
    pub(super) fn home_line(self, pattern: Pattern) -> usize {
        self.offset() / LINE_BYTES + home_among(self.lines(), pattern)
    }

    pub fn is_empty(self) -> bool {
        self.0 & !Self::FROZEN == 0
    }

    #[inline]
    pub fn is_frozen(self) -> bool {
        self.0 & Self::FROZEN != 0
    }

    /// A 0.1 client unfreezes a table, but leaves the tag.
    pub fn has_been_frozen(self) -> bool {
        self.0 & Self::FREEZE_BITS != 0
    }

    /// Whether the word at this offset lies in the table.
    #[inline]
    pub fn covers(self, offset: usize) -> bool {
        offset.wrapping_sub(self.offset()) < self.lines() * LINE_BYTES
    }

    pub(super) fn frozen(self, tag: u8) -> Self {
        debug_assert!(tag < 128);
        let table = self.0 & !Self::FREEZE_BITS;
        // The 0.1 release would take a tag alone for damage. One first table is as good as another.
        Self(Self::FROZEN | table | if table == 0 { 0 } else { u64::from(tag) << 56 })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Table<'a> {
    lines: &'a [Line],
    pub offset: usize,
    pub bucket: BucketId,
}

/// A slot that holds nothing live. It is the new entry's own ghost, if there is one.
#[derive(Clone, Copy)]
pub(crate) struct Vacancy<'a> {
    pub place: Place<'a>,
    /// The home line's summary word, and what it must become first, so that lookups reach the slot.
    pub summary: Option<(Place<'a>, Slot)>,
}

impl<'a> Table<'a> {
    #[inline(always)]
    pub(super) fn at(heap: &'a Mapping, bucket: BucketId, offset: usize, lines: usize) -> Self {
        Self { lines: heap.slice(offset, lines), offset, bucket }
    }

    /// Makes these the entries of a table that nobody else knows of yet, and returns how many fitted.
    pub(super) fn fill(self, entries: impl Iterator<Item = Slot>) -> usize {
        self.lines.iter().flat_map(|line| &line.0).for_each(|word| word.store(0, Relaxed));
        let mut population = 0;
        entries.for_each(|slot| population += usize::from(self.add_while_filling(slot)));
        for line in self.lines {
            let low_half = line.0[0].load(Relaxed) as u32;
            line.0[0].store(self.summary(0, 0) | u64::from(low_half), Relaxed);
        }
        population
    }

    /// Until the table is filled, a line has the number of its entries in place of its mark.
    #[inline(always)]
    fn add_while_filling(self, slot: Slot) -> bool {
        let home = self.home(slot.pattern());
        let mut index = home;
        for distance in 0..self.len() {
            let [summary, slots @ ..] = &self.lines[index].0;
            let seen = summary.load(Relaxed);
            if let Some(word) = slots.get((seen >> 32) as usize) {
                word.store(slot.0, Relaxed);
                summary.store(seen + (1 << 32), Relaxed);
                if distance > 0 {
                    let summary = &self.lines[home].0[0];
                    let old = summary.load(Relaxed);
                    let reach = distance.max(self.reach(old)) as u64;
                    let filter = filter_bit(slot.pattern());
                    summary.store(old & !(0xffff << 16) | reach << 16 | filter, Relaxed);
                }
                return true;
            }
            index = self.next(index);
        }
        false
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.lines.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.lines)
    }

    #[inline]
    fn home(&self, pattern: Pattern) -> usize {
        home_among(self.len(), pattern)
    }

    /// Offers each slot with this pattern to `accept`, until that returns something.
    #[inline(always)]
    pub fn search<T>(
        &self,
        pattern: Pattern,
        mut accept: impl FnMut(Place<'a>) -> Option<T>,
    ) -> Option<T> {
        let home = self.home(pattern);
        let (mut index, mut remaining) = (home, usize::MAX);
        loop {
            for place in select(&self.lines[index], PATTERN_MASK, pattern.0) {
                if place.slot.pattern() == pattern
                    && let Some(accepted) = accept(place)
                {
                    return Some(accepted);
                }
            }
            if remaining == usize::MAX {
                // Pairs with the exchange in `Place::swap`, as the load in `search_home` does. Whoever
                // sees the word narrowed also sees the removals that allowed that.
                let summary = self.lines[home].0[0].load(Acquire);
                let displaced = summary & filter_bit(pattern) != 0;
                remaining = if displaced { self.reach(summary) } else { 0 };
            }
            remaining = remaining.checked_sub(1)?;
            index = self.next(index);
        }
    }

    /// The live slots of every line that bears this bucket's mark.
    pub fn live(self) -> impl Iterator<Item = Place<'a>> {
        self.marked_lines().flat_map(live_in)
    }

    pub(super) fn ghosts(self) -> impl Iterator<Item = Place<'a>> {
        self.marked_lines().flat_map(|line| of_kind(line, Kind::Ghost))
    }

    pub fn count_live(self) -> usize {
        self.marked_lines()
            .map(|line| slots(line, LIVE_MASK, LIVE_MASK).count_ones() as usize)
            .sum()
    }

    pub fn is_sound(self) -> bool {
        self.marked_lines().count() == self.len()
    }

    /// `None` if the table is full, or damaged where the entry would go. It needs the bucket's lock.
    #[inline(always)]
    pub fn vacancy(
        &self,
        pattern: Pattern,
        ghost_clock: u64,
        forgets: bool,
    ) -> Option<Vacancy<'a>> {
        let line = &self.lines[self.home(pattern)];
        if !self.is_marked(line) {
            return None;
        }
        let own_ghost = select(line, PATTERN_MASK, pattern.ghost().0).next();
        match own_ghost.or_else(|| spare_in(line, ghost_clock)) {
            Some(place) => Some(Vacancy { place, summary: None }),
            None => self.displace(pattern, ghost_clock, forgets),
        }
    }

    /// The word at this offset in the heap, if it lies in the table.
    pub fn word_at(&self, offset: usize) -> Option<&'a AtomicU64> {
        let at = offset.checked_sub(self.offset)?;
        Some(&self.lines.get(at / LINE_BYTES)?.0[at % LINE_BYTES / 8])
    }

    /// A summary word that means the same to lookups, or more, and that is never narrowed again.
    pub fn widened_for_good(summary: Slot) -> Slot {
        Slot(summary.0 | FULL_REACH)
    }

    /// An empty slot in the home line, for carrying a ghost over to a new table.
    pub(super) fn empty_at_home(&self, pattern: Pattern) -> Option<&'a AtomicU64> {
        of_kind(&self.lines[self.home(pattern)], Kind::Empty).next().map(|place| place.word)
    }

    /// Finds a slot past the home line. The summary is worked out afresh, so that it `forgets`
    /// entries that have gone.
    #[inline(never)]
    fn displace(self, pattern: Pattern, ghost_clock: u64, forgets: bool) -> Option<Vacancy<'a>> {
        let home = self.home(pattern);
        let summary = Place::load(&self.lines[home].0[0]);
        let (old, old_reach) = (summary.slot.0, self.reach(summary.slot.0));
        let (mut filter, mut reach, mut chosen) = (filter_bit(pattern), 0, None);
        let mut index = home;
        for distance in 1..self.len() {
            if distance > old_reach && chosen.is_some() {
                break;
            }
            index = self.next(index);
            let line = Some(&self.lines[index]).filter(|line| self.is_marked(line))?;
            if distance <= old_reach {
                for place in live_in(line).filter(|place| self.home(place.slot.pattern()) == home) {
                    (filter, reach) = (filter | filter_bit(place.slot.pattern()), distance);
                }
            }
            if chosen.is_none()
                && let Some(spare) = spare_in(line, ghost_clock)
            {
                (chosen, reach) = (Some(spare), distance);
            }
        }
        let new = if old & FULL_REACH != 0 {
            old | filter
        } else if forgets {
            self.summary(reach, filter)
        } else {
            self.summary(reach.max(old_reach), filter | old & 0xffff)
        };
        Some(Vacancy { place: chosen?, summary: (new != old).then_some((summary, Slot(new))) })
    }

    fn marked_lines(self) -> impl Iterator<Item = &'a Line> {
        self.lines.iter().filter(move |line| self.is_marked(line))
    }

    #[inline]
    fn is_marked(&self, line: &Line) -> bool {
        line.0[0].load(Relaxed) >> 32 == self.summary(0, 0) >> 32
    }

    #[inline]
    fn summary(&self, reach: usize, filter: u64) -> u64 {
        u64::from(self.bucket.index() as u32 ^ LINE_MARK) << 32 | (reach as u64) << 16 | filter
    }

    #[inline]
    fn reach(&self, summary: u64) -> usize {
        ((summary >> 16) as u16 as usize).min(self.len() - 1)
    }

    #[inline]
    fn next(&self, index: usize) -> usize {
        if index + 1 == self.len() { 0 } else { index + 1 }
    }
}

/// What an entry's home line says of it.
pub(super) enum AtHome<'a> {
    Found(Place<'a>),
    Absent,
    /// It may lie in a later line.
    Unsettled,
}

#[inline(always)]
pub(super) fn search_home(home: &Line, pattern: Pattern) -> AtHome<'_> {
    match home.first_match(PATTERN_MASK, pattern.0).map(Place::load) {
        Some(place) if place.slot.has(pattern) => AtHome::Found(place),
        None if home.0[0].load(Acquire) & filter_bit(pattern) == 0 => AtHome::Absent,
        _ => AtHome::Unsettled,
    }
}

#[inline(always)]
fn home_among(lines: usize, pattern: Pattern) -> usize {
    (pattern.tag() as usize * lines) >> TAG_BITS
}

#[inline]
fn filter_bit(pattern: Pattern) -> u64 {
    1 << (pattern.tag() % 16)
}

/// One bit for each matching slot. The summary word is no slot.
#[inline]
fn slots(line: &Line, mask: u32, wanted: u32) -> u32 {
    line.matches(mask, wanted) & !1
}

#[inline]
fn select(line: &Line, mask: u32, wanted: u32) -> impl Iterator<Item = Place<'_>> {
    let mut remaining = slots(line, mask, wanted);
    std::iter::from_fn(move || {
        let word = &line.0[NonZeroU32::new(remaining)?.trailing_zeros() as usize % 8];
        remaining &= remaining - 1;
        Some(Place::load(word))
    })
}

fn live_in(line: &Line) -> impl Iterator<Item = Place<'_>> {
    select(line, LIVE_MASK, LIVE_MASK).filter(|place| place.slot.is_live())
}

#[inline]
fn of_kind(line: &Line, kind: Kind) -> impl Iterator<Item = Place<'_>> {
    select(line, KIND_MASK, kind.high_half())
}

/// An empty slot, or else the oldest ghost.
#[inline]
fn spare_in(line: &Line, ghost_clock: u64) -> Option<Place<'_>> {
    of_kind(line, Kind::Empty).next().or_else(|| {
        of_kind(line, Kind::Ghost).max_by_key(|place| place.slot.ghost_age(ghost_clock))
    })
}
