//! A lock that can be taken from a living holder, so that a stopped process delays nobody.
//!
//! The holder may be stopped at any instruction, so it never relies on having the lock. It changes
//! shared words by compare-and-swap only, in three steps:
//!
//! 1. It announces the word and the value that it expects there, as an [`Intent`](crate::Intent).
//! 2. It [renews](Hold::renew) its hold, which raises the counter beside the lock.
//! 3. If that succeeded, it swaps the word.
//!
//! Whoever takes the lock over raises the counter too. So either the old holder's renewal fails, or
//! the new holder sees its intent, and makes the swap fail by changing the word first.
//!
//! ```text
//!  63        62        60 56           1  0
//! +---------+------------+--------------+---------+
//! | revoked | insistence |    owner     | waiters |
//! +---------+------------+--------------+---------+
//! ```
//!
//! The 0.1 release reads this word as a plain [`Lock`](crate::Lock). Its own holders commit with
//! plain stores, so they are waited for.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

use crate::host::OwnTime;
use crate::sync::{self, AtomicU64};
use crate::{Life, Liveness, Owner};

const WAITERS: u64 = 1;
/// With an owner, it has been told to stop. Without one, the last holder left work undone.
const REVOKED: u64 = 1 << 63;
const INSISTENCE_SHIFT: u32 = 60;
/// Several times what the largest record takes to write.
const SHORTEST_GRACE: Duration = Duration::from_micros(if cfg!(loom) { 0 } else { 50 });
const SPINS: usize = if cfg!(loom) { 0 } else { 16 };
/// A death wakes nobody, so waiters look for one this often.
const POLL: Duration = Duration::from_millis(1);
/// How many times its timeout a waiter spends on a lock that keeps changing hands.
const BUSY_FACTOR: u32 = 10;

/// Why a lock was not granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// A living owner, from which it cannot be taken, kept it for too long.
    HeldBy(Owner),
    /// There is no telling whether this holder lives.
    Unverifiable(Owner),
}

/// How long others let a holder work before they take the lock from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Insistence(u8);

impl Insistence {
    /// 50 microseconds.
    pub const USUAL: Self = Self(0);
    /// 400 microseconds.
    pub const LONG: Self = Self(1);
    /// 205 milliseconds.
    const MOST: Self = Self(4);

    /// Eight times as long, for a caller that did not get to finish.
    pub fn raised(self) -> Self {
        Self(self.0 + 1).min(Self::MOST)
    }

    fn in_word(word: u64) -> Self {
        Self((word >> INSISTENCE_SHIFT) as u8 & 7).min(Self::MOST)
    }

    fn grace(self) -> Duration {
        SHORTEST_GRACE * (1 << (3 * self.0))
    }
}

#[derive(Default)]
#[repr(C)]
pub struct RevocableLock {
    word: AtomicU64,
    counter: AtomicU64,
}

/// How a caller waits. No two threads may use one `owner` at once.
pub struct Waiter<'w> {
    pub owner: Owner,
    pub insistence: Insistence,
    pub liveness: &'w dyn Liveness,
    /// For a holder whose lock cannot be taken.
    pub timeout: Duration,
    /// Asked once the holder can announce nothing more. If it says no, the holder is waited for.
    pub may_take: &'w dyn Fn(Owner) -> bool,
}

/// What a thread believes that it holds.
#[must_use]
pub struct Hold<'a> {
    lock: &'a RevocableLock,
    mine: u64,
}

/// A lock that has just been taken.
pub struct Taken<'a> {
    pub hold: Hold<'a>,
    /// For the first [renewal](Hold::renew).
    pub counter: u64,
    pub from: Predecessor,
}

/// If there was one, its intents must be dealt with, and its work may be half done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Predecessor {
    None,
    Dead,
    /// It has left after it was told to stop.
    Interrupted,
    Revoked(Owner),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Renewal {
    Granted,
    /// The lock is still ours, but the word has changed.
    Changed,
    /// The hold is over, and nothing may be changed.
    Revoked,
}

#[inline(always)]
fn word_of(owner: Owner, insistence: Insistence) -> u64 {
    owner.bits() << 1 | u64::from(insistence.0) << INSISTENCE_SHIFT
}

fn holder_in(word: u64) -> Option<Owner> {
    Owner::from_bits(word >> 1)
}

impl RevocableLock {
    /// Succeeds only if the lock is free, and its last holder has finished.
    #[inline(always)]
    pub fn try_lock(&self, owner: Owner) -> Option<Taken<'_>> {
        self.take(0, word_of(owner, Insistence::USUAL), Predecessor::None)
    }

    /// The load pairs with the exchange in `take`. It is sequentially consistent for callers that
    /// set a flag and then look for holders, who lock and then read the flag.
    #[inline]
    pub fn holder(&self) -> Option<Owner> {
        holder_in(self.word.load(SeqCst))
    }

    /// Whether it has no holder, and no work is left from the last one. It is ordered like `holder`.
    pub fn is_idle(&self) -> bool {
        self.word.load(SeqCst) == 0
    }

    /// It only ever rises.
    #[inline]
    pub fn counter(&self) -> u64 {
        self.counter.load(Relaxed)
    }

    /// For a heap that is being restored. It ends any hold.
    pub fn reset_counter(&self, counter: u64) {
        self.counter.store(counter, Relaxed);
    }

    #[inline(always)]
    fn take(&self, seen: u64, mine: u64, from: Predecessor) -> Option<Taken<'_>> {
        // Pairs with the exchange that released the lock.
        self.word.compare_exchange(seen, mine, SeqCst, Relaxed).ok()?;
        let hold = Hold { lock: self, mine };
        let counter = match from {
            // Pairs with `raise_counter`: if we see its effect, we see the lock revoked below.
            Predecessor::None => self.counter.load(Acquire),
            _ => self.raise_counter(),
        };
        if !hold.is_valid() {
            return None;
        }
        Some(Taken { hold, counter, from })
    }

    /// Pairs with the exchange in `Hold::renew`: that fails, or we see the intent before it.
    fn raise_counter(&self) -> u64 {
        self.counter.fetch_add(1, AcqRel).wrapping_add(1)
    }

    /// Waits for the lock, and takes it from a holder that has had its time.
    pub fn lock(&self, waiter: &Waiter<'_>) -> Result<Taken<'_>, Refusal> {
        // Reading the clock costs more than this, and a strict sandbox forbids it.
        if let Some(taken) =
            self.take(0, word_of(waiter.owner, waiter.insistence), Predecessor::None)
        {
            return Ok(taken);
        }
        let mut wait = Wait::new(self, waiter);
        loop {
            if let Some(taken) = wait.step()? {
                return Ok(taken);
            }
            sync::spin();
        }
    }
}

/// One caller's wait for the lock.
struct Wait<'a, 'w> {
    lock: &'a RevocableLock,
    waiter: &'w Waiter<'w>,
    time: OwnTime,
    /// The holder's word without its flags, and since when we have seen it.
    watched: (u64, Duration),
    /// Others may be asleep behind us, and only the flag makes us wake the next.
    flags: u64,
}

impl<'a, 'w> Wait<'a, 'w> {
    fn new(lock: &'a RevocableLock, waiter: &'w Waiter<'w>) -> Self {
        Self { lock, waiter, time: OwnTime::start(), watched: (0, Duration::ZERO), flags: 0 }
    }

    fn step(&mut self) -> Result<Option<Taken<'a>>, Refusal> {
        let seen = self.spin();
        let Some(holder) = holder_in(seen) else {
            let from = if seen == 0 { Predecessor::None } else { Predecessor::Interrupted };
            return Ok(self.take(seen, from));
        };
        let (now, word) = (self.time.tick(), seen & !(WAITERS | REVOKED));
        if self.watched.0 != word {
            self.watched = (word, now);
        }
        if now < SHORTEST_GRACE {
            return Ok(None);
        }
        if holder.is_legacy() {
            return self.wait_for(holder, seen, now);
        }
        let left = self.grace_left(seen, now);
        if !left.is_zero() {
            if now > POLL && self.waiter.liveness.is_dead(holder) {
                return Ok(self.take(seen, Predecessor::Dead));
            }
            self.sleep(seen, left.min(POLL));
            return Ok(None);
        }
        // The flag comes first, so that the holder cannot start from the raised counter.
        if self.lock.word.compare_exchange(seen, seen | REVOKED, Relaxed, Relaxed).is_err() {
            return Ok(None);
        }
        self.lock.raise_counter();
        if (self.waiter.may_take)(holder) {
            return Ok(self.take(seen | REVOKED, Predecessor::Revoked(holder)));
        }
        self.wait_for(holder, seen | REVOKED, now)
    }

    /// A usual holder gets no time of its own, and all others together get no more than the most
    /// insistent one. Or else a stream of holders could keep us out for ever.
    fn grace_left(&self, seen: u64, now: Duration) -> Duration {
        let insistence = Insistence::in_word(seen);
        if insistence == Insistence::USUAL || seen & REVOKED != 0 {
            return Duration::ZERO;
        }
        (self.watched.1 + insistence.grace()).min(Insistence::MOST.grace()).saturating_sub(now)
    }

    fn spin(&self) -> u64 {
        let mut seen = self.lock.word.load(Relaxed);
        for () in std::iter::repeat_n((), SPINS) {
            if holder_in(seen).is_none() {
                break;
            }
            std::hint::spin_loop();
            seen = self.lock.word.load(Relaxed);
        }
        seen
    }

    /// For a holder that keeps the lock for as long as it lives.
    fn wait_for(
        &mut self,
        holder: Owner,
        seen: u64,
        now: Duration,
    ) -> Result<Option<Taken<'a>>, Refusal> {
        let timeout = self.waiter.timeout;
        if !timeout.is_zero() && self.sleep(seen, POLL) {
            self.watched.1 = now;
        } else {
            match self.waiter.liveness.life_of(holder) {
                Life::Alive => {}
                Life::Unknown => return Err(Refusal::Unverifiable(holder)),
                Life::Dead => {
                    let seen = self.lock.word.load(Relaxed);
                    let is_still_held = holder_in(seen) == Some(holder);
                    return Ok(if is_still_held {
                        self.take(seen, Predecessor::Dead)
                    } else {
                        None
                    });
                }
            }
        }
        let out_of_time =
            now - self.watched.1 >= timeout || now > timeout.saturating_mul(BUSY_FACTOR);
        if out_of_time && self.lock.holder() == Some(holder) {
            return Err(Refusal::HeldBy(holder));
        }
        Ok(None)
    }

    /// Returns whether the lock may have changed hands.
    fn sleep(&mut self, seen: u64, longest: Duration) -> bool {
        self.flags = WAITERS;
        self.lock.word.compare_exchange(seen, seen | WAITERS, Relaxed, Relaxed).is_err()
            || sync::wait(&self.lock.word, seen | WAITERS, longest)
    }

    fn take(&self, seen: u64, from: Predecessor) -> Option<Taken<'a>> {
        let insistence = match from {
            Predecessor::None => self.waiter.insistence,
            // Tidying up takes a while.
            _ => self.waiter.insistence.max(Insistence::LONG),
        };
        let mine = word_of(self.waiter.owner, insistence);
        self.lock.take(seen, mine | self.flags | seen & WAITERS, from)
    }
}

impl<'a> Hold<'a> {
    #[inline(always)]
    pub fn lock(&self) -> &'a RevocableLock {
        self.lock
    }

    /// Whether nobody else has had the lock since we took it. So all that we have read so far was
    /// read under it.
    #[inline(always)]
    pub fn is_valid(&self) -> bool {
        // Pairs with the exchanges of a later holder: if we have read its work, we see its lock.
        sync::fence(Acquire);
        (self.lock.word.load(Relaxed) ^ self.mine) & !WAITERS == 0
    }

    /// Raises the counter from the value that we last gave or saw. Call it after announcing an
    /// intent, and swap only if it succeeds.
    ///
    /// `is_unchanged` says whether the word still has the expected value. If so, whatever that
    /// value refers to was still in use after the announcement, and will not be reused before the
    /// intent is withdrawn.
    #[inline(always)]
    pub fn renew(&self, from: u64, to: u64, is_unchanged: impl FnOnce() -> bool) -> Renewal {
        // The exchange pairs with `raise_counter`, and the fence with `Intent::before_reading`.
        if !sync::exchange_and_fence(&self.lock.counter, from, to) {
            self.lock.give_up(self.mine);
            return Renewal::Revoked;
        }
        if !is_unchanged() {
            return Renewal::Changed;
        }
        // Suppose that a cleaner had moved the record and freed its place before we announced, and
        // that we were stopped and overtaken just after the exchange. Nobody would have spoiled our
        // intent, and another record might by now lie in that place, and look unchanged.
        if self.is_valid() { Renewal::Granted } else { Renewal::Revoked }
    }

    /// Leaves it to the next holder to tidy up.
    pub fn leave_unfinished(&self) {
        self.lock.give_up(self.mine);
    }
}

impl RevocableLock {
    #[cold]
    fn give_up(&self, mine: u64) {
        let flag = |seen| (holder_in(seen) == holder_in(mine)).then_some(seen | REVOKED);
        let _ = self.word.fetch_update(Relaxed, Relaxed, flag);
    }

    #[cold]
    fn release_with_flags(&self, mine: u64) {
        let free = |seen| (holder_in(seen) == holder_in(mine)).then_some(seen & REVOKED);
        // Pairs with the exchange in `take`.
        if self.word.fetch_update(Release, Relaxed, free).is_ok_and(|seen| seen & WAITERS != 0) {
            sync::wake_one(&self.word);
        }
    }
}

impl Drop for Hold<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // A plain store could free somebody else's lock. It pairs with the exchange in `take`.
        if self.lock.word.compare_exchange(self.mine & !WAITERS, 0, Release, Relaxed).is_err() {
            self.lock.release_with_flags(self.mine);
        }
    }
}
