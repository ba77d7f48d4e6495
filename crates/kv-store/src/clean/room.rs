//! Cleaning by a writer that needs room.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use kv_heap::host::{self, OwnTime};
use kv_heap::{Life, Snapshot};

use super::CleanOutcome;
use super::policy::Need;
use crate::{Counter, Error, Store, Tier, Writer};

/// After copying this much for next to no gain, a writer stops sparing hot items.
const FUTILE_BYTES: usize = 32 << 20;
/// How long a writer waits for other cleaners before it does without a free segment.
const STALL: Duration = Duration::from_micros(400);
/// How long a full store waits for room that somebody else may be about to make.
const LAST_HOPE: Duration = Duration::from_millis(100);
/// Healthy cleaners may be waiting for a CPU, so a short lock timeout does not apply to them.
const CLEANER_WAIT: Duration = Duration::from_secs(1);
/// No write cleans for longer, whatever it meets, unless its lock timeout is longer still.
const LONGEST_EFFORT: Duration = Duration::from_secs(3);
/// How long the bookkeeper may take to notice that a heap needs a larger budget.
const NOTICE: Duration = Duration::from_millis(80);
const SHORTEST_PAUSE: Duration = Duration::from_micros(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(4);
/// With this many cleaners at work, most of them are likely to be waiting for a CPU.
const CROWD: usize = 8;
/// How often a writer offers its CPU before it joins such a crowd, and in all before it sleeps.
const YIELDS_TO_A_CROWD: usize = 2;
const YIELDS: usize = 16;
/// While writers wait, or have no bookkeeper, one of them looks this often for what the dead hold.
const RECOVERY_PERIOD_MILLIS: u64 = 100;

/// What one write has spent on making room.
pub(crate) struct Effort {
    time: OwnTime,
    futile_bytes: usize,
    has_recovered: bool,
    yields: usize,
    pause: Duration,
    /// The epoch when we last looked, and since when we have been waiting for it to change.
    stall: (Snapshot, Option<Duration>),
}

impl Effort {
    pub fn new(store: &Store) -> Self {
        let (time, stall) = (OwnTime::start(), (store.log.snapshot(), None));
        Self {
            time,
            futile_bytes: 0,
            has_recovered: false,
            yields: 0,
            pause: SHORTEST_PAUSE,
            stall,
        }
    }

    /// For how long nobody has freed a segment.
    fn stalled_for(&mut self, store: &Store, now: Duration) -> Duration {
        let epoch = store.log.snapshot();
        if self.stall.0 != epoch {
            self.stall = (epoch, None);
        }
        self.stall.1.map_or(Duration::ZERO, |since| now - since)
    }

    pub(super) fn elapsed(&mut self) -> Duration {
        self.time.tick()
    }

    /// For a full store, in which somebody else holds what is needed.
    pub(super) fn wait_for_others(&mut self, now: Duration) -> Result<(), Error> {
        self.wait(now);
        let is_late = self.stall.1.is_some_and(|since| now - since > 2 * LAST_HOPE);
        if is_late { Err(Error::OutOfMemory) } else { Ok(()) }
    }

    /// A sleeper that wakes takes the CPU from those that it waits for. So it yields at first, and
    /// then its pauses grow.
    fn wait(&mut self, now: Duration) {
        self.stall.1.get_or_insert(now);
        if !self.yield_up_to(YIELDS) {
            host::sleep(self.pause);
            self.pause = LONGEST_PAUSE.min(2 * self.pause);
        }
    }

    /// It costs next to nothing if the others are stopped. False once it has been done that often.
    fn yield_up_to(&mut self, most: usize) -> bool {
        if self.yields >= most {
            return false;
        }
        self.yields += 1;
        host::yield_cpu();
        true
    }
}

impl Writer<'_> {
    /// One round for a writer that found no free segment. It is called until one is free.
    pub(crate) fn make_room(&self, tier: Tier, effort: &mut Effort) -> Result<(), Error> {
        let (store, now) = (self.store(), effort.time.tick());
        if effort.futile_bytes > FUTILE_BYTES + store.geometry.total_bytes() {
            return Err(Error::OutOfMemory);
        }
        self.ensure_time_left(now)?;
        let cleaners = store.cleaners.locks().filter(|lock| !lock.seems_free()).count();
        if cleaners >= CROWD && effort.yield_up_to(YIELDS_TO_A_CROWD) {
            return Ok(());
        }
        let stalled = effort.stalled_for(store, now);
        let is_desperate = effort.futile_bytes > FUTILE_BYTES || stalled > STALL;
        match self.relieve(tier, if is_desperate { Need::Desperate } else { Need::Now })? {
            CleanOutcome::Done { moved_bytes } => {
                self.counters().count(Counter::DirectReclaims);
                if moved_bytes > store.geometry.capacity() / 8 * 7 {
                    effort.futile_bytes += moved_bytes;
                }
            }
            _ if store.log.free_segments(tier) > store.log.reserved_segments(tier) => {}
            outcome => {
                // What is missing may be in the hands of the dead. One look serves all who wait, but
                // nobody gives up without a look of their own.
                let hope = self.check_hope(tier, outcome, stalled);
                if hope.is_err() && std::mem::replace(&mut effort.has_recovered, true) {
                    return hope.map_err(|error| self.unless_blind(error));
                } else if hope.is_err() || store.is_recovery_due() {
                    self.recover_room();
                } else {
                    effort.wait(now);
                }
            }
        }
        Ok(())
    }

    pub(super) fn ensure_time_left(&self, spent: Duration) -> Result<(), Error> {
        if spent <= LONGEST_EFFORT.max(self.commit.lock_timeout().saturating_mul(2)) {
            return Ok(());
        }
        Err(if self.store().evicts() { Error::Contended } else { Error::OutOfMemory })
    }

    /// What is missing may be in the hands of the dead, if we cannot tell who those are.
    fn unless_blind(&self, error: Error) -> Error {
        let owner = self.commit.owner().process();
        let is_blind = self.store().liveness.life_of(owner) == Life::Unknown;
        if is_blind { Error::Unverifiable(owner) } else { error }
    }

    /// Fails if waiting any longer for others is pointless.
    fn check_hope(
        &self,
        tier: Tier,
        outcome: CleanOutcome,
        stalled: Duration,
    ) -> Result<(), Error> {
        let (store, timeout) = (self.store(), self.commit.lock_timeout());
        if self.may_yet_grow(tier, stalled) {
            return Ok(());
        }
        match outcome {
            CleanOutcome::Blocked { by: Some(holder) } => {
                let timeout =
                    timeout.max(if holder.is_legacy() { 2 * STALL } else { CLEANER_WAIT });
                if stalled > timeout { Err(self.commit.timed_out(holder)) } else { Ok(()) }
            }
            CleanOutcome::Blocked { by: None } => {
                let longest = if store.evicts() { timeout.max(CLEANER_WAIT) } else { LAST_HOPE };
                if stalled > longest { Err(Error::OutOfMemory) } else { Ok(()) }
            }
            _ => Err(Error::OutOfMemory),
        }
    }

    /// Whether a writer that has `waited` for a full heap to grow should go on waiting.
    fn may_yet_grow(&self, tier: Tier, waited: Duration) -> bool {
        let (store, timeout) = (self.store(), self.commit.lock_timeout());
        let next = store.held_bytes() + store.geometry.segment_bytes();
        let is_granted = next as u64 <= store.header.budget.load(Relaxed);
        self.commit.waits()
            && tier == Tier::Fast
            && store.keeper().is_raised()
            && next <= store.geometry.heap_bytes
            && !store.is_growth_denied()
            && waited < if is_granted { timeout } else { NOTICE.min(timeout) }
    }
}

impl Store {
    /// True for one caller in each period.
    pub(super) fn is_recovery_due(&self) -> bool {
        let (word, now) = (&self.header.recovered_at, host::coarse_unix_millis());
        let last = word.load(Relaxed);
        last.abs_diff(now) >= RECOVERY_PERIOD_MILLIS
            && word.compare_exchange(last, now, Relaxed, Relaxed).is_ok()
    }
}
