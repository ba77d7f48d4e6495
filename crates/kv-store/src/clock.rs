//! The clock by which items expire.
//!
//! It starts out as the wall clock, but does not follow when somebody steps that. So an item that
//! is stored for a minute lasts a minute. The *step* is how far the wall clock has jumped ahead of
//! it, which is nearly always zero. Every time in a heap or a backup is by this clock, and dates
//! are converted where they enter and leave.
//!
//! Each process finds the step for itself, by comparing the wall clock with the time since boot.
//! So a step needs no bookkeeper, and there is no moment in which it has yet to be noticed.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use kv_heap::{Mapping, View, host};

use crate::format::{CLOCK_OFFSET, ClockState, HEADER_OFFSET, Header};

/// A measurement this close to the published step counts as equal, so that all round it alike.
const TOLERANCE_MILLIS: u64 = 750;
/// Two clocks that were read further apart than this are read again.
const LONGEST_READING_MILLIS: u64 = 50;

pub struct Clock {
    header: View<Header>,
    state: View<ClockState>,
    /// `second << 32 | step`: the step, as measured in that second of the wall clock.
    measured: AtomicU64,
    manual: Option<Arc<AtomicU32>>,
}

impl Clock {
    pub(crate) fn map(heap: &Mapping) -> Self {
        let (header, state) = (View::one(heap, HEADER_OFFSET), View::one(heap, CLOCK_OFFSET));
        Self { header, state, measured: AtomicU64::new(0), manual: None }
    }

    pub(crate) fn turn_by_hand(&mut self, seconds: Arc<AtomicU32>) {
        self.manual = Some(seconds);
    }

    /// Seconds since 1970.
    #[inline(never)]
    pub fn now(&self) -> u32 {
        match &self.manual {
            Some(seconds) => seconds.load(Relaxed),
            None => {
                let (wall, step) = self.read();
                wall.wrapping_sub(step as u32)
            }
        }
    }

    /// Milliseconds since 1970, in steps of a kernel tick.
    #[inline]
    pub fn millis(&self) -> u64 {
        let step = self.step();
        host::coarse_unix_millis().wrapping_add_signed(-1000 * i64::from(step))
    }

    /// How many seconds the wall clock is ahead.
    pub fn step(&self) -> i32 {
        self.read().1
    }

    /// The wall clock's reading at this second of ours. Zero, which means never, stays zero.
    #[inline]
    pub fn to_wall(&self, second: u32) -> u32 {
        if second == 0 { 0 } else { second.saturating_add_signed(self.step()).max(1) }
    }

    /// The same for a caller that has just read this clock, which it does not read again.
    #[inline(always)]
    pub(crate) fn to_wall_as_last_read(&self, second: u32) -> u32 {
        let step = || self.measured.load(Relaxed) as i32;
        if second == 0 { 0 } else { second.saturating_add_signed(step()).max(1) }
    }

    /// Our reading at this second of the wall clock. It is never zero.
    pub fn at_wall(&self, second: u32) -> u32 {
        second.saturating_add_signed(self.step().saturating_neg()).max(1)
    }

    /// The wall clock's second, and the step.
    #[inline]
    fn read(&self) -> (u32, i32) {
        let second = host::unix_seconds();
        match self.measured.load(Relaxed) {
            word if (word >> 32) as u32 == second => (second, word as i32),
            _ => self.measure(),
        }
    }

    #[cold]
    fn measure(&self) -> (u32, i32) {
        let (wall, booted) = read_both_clocks();
        let (second, step) = ((wall / 1000) as u32, self.step_if_booted(booted));
        self.measured.store(u64::from(second) << 32 | u64::from(step as u32), Relaxed);
        (second, step)
    }

    /// `booted` is the wall clock's millisecond at which our time since boot would have been zero.
    fn step_if_booted(&self, booted: i64) -> i32 {
        // Pairs with the store in `take_over`. A bookkeeper of the 0.1 release keeps no such state.
        let keeper_id = self.header.keeper_id.load(Acquire);
        if !self.state.keeper_ids.iter().any(|known| known.load(Relaxed) == keeper_id) {
            return 0;
        }
        let (published, origin) =
            (self.state.step.load(Relaxed) as i32, self.state.origin.load(Relaxed));
        let is_published =
            |millis: i64| millis.abs_diff(1000 * i64::from(published)) < TOLERANCE_MILLIS;
        let millis = booted.wrapping_sub(origin as i64);
        if origin == 0 || is_published(millis) {
            return published;
        }
        // A time namespace or a reboot looks like a step, and only /proc tells them apart.
        let is_same_boot = host::boot_id().is_ok_and(|id| id == self.header.boot_id());
        match host::boot_offset_millis().map(|offset| millis.wrapping_add(offset)) {
            Some(millis) if is_same_boot && !is_published(millis) => {
                millis.saturating_add(500).div_euclid(1000) as i32
            }
            _ => published,
        }
    }

    /// For the bookkeeper: makes the wall clock this far ahead of ours, and tells those who cannot
    /// measure that. Other processes follow within a second.
    pub fn set_step(&self, step: i32) {
        let origin = host::boot_offset_millis()
            .map_or(0, |offset| read_both_clocks().1 + offset - 1000 * i64::from(step));
        self.state.origin.store(origin as u64, Relaxed);
        self.state.step.store(step as u32, Relaxed);
        self.measured.store(0, Relaxed);
    }

    /// For the bookkeeper: publishes the step. Returns it if it has changed.
    pub fn publish_step(&self) -> Option<i32> {
        let step = self.measure().1;
        (self.state.step.swap(step as u32, Relaxed) != step as u32).then_some(step)
    }

    /// Call before the header names the new boot.
    pub(crate) fn take_over(&self, keeper_id: u64) {
        self.set_step(self.measure().1);
        self.state.keeper_ids[0].store(self.header.keeper_id.load(Relaxed), Relaxed);
        self.state.keeper_ids[1].store(keeper_id, Relaxed);
        // Pairs with the load in `step_if_booted`.
        self.header.keeper_id.store(keeper_id, Release);
    }
}

/// The wall clock's millisecond, and that less the time since boot.
fn read_both_clocks() -> (u64, i64) {
    let mut tries_left = 100;
    loop {
        let (before, wall) = (host::boot_millis(), host::coarse_unix_millis());
        if host::boot_millis() - before <= LONGEST_READING_MILLIS || tries_left == 0 {
            return (wall, wall as i64 - before as i64);
        }
        tries_left -= 1;
    }
}
