//! Rebuilding missed values, once for all processes.
//!
//! A lease makes the other callers wait, and is only a hint. A placeholder keeps an outdated result
//! out of the cache, and no result is stored without one.

use std::time::{Duration, Instant};

use kv_control::Call;
use kv_store::{Lease, PlaceholderId};

use crate::{Client, Error, Expiry, Item, Result, Write};

const SHORTEST_NAP: Duration = Duration::from_micros(50);
const LONGEST_NAP: Duration = Duration::from_millis(5);
/// A caller waits for this many computations by others. So one failure causes no stampede, and
/// failures that repeat cause no queue.
const MOST_AWAITED: usize = 2;
/// How often a caller looks for an item that comes and goes, or that it cannot use.
const MOST_READS: usize = 4;

/// What [`find_or_begin`] came to.
pub enum Lookup<'a, T> {
    /// What `accept` has made of the item.
    Found(T),
    /// The caller is to compute the value.
    Missing(Computation<'a>),
}

/// One caller's computation of a value. Dropping it lets others go on, in a panic too.
pub struct Computation<'a> {
    client: &'a Client,
    key: &'a [u8],
    claim: Claim,
}

/// One caller's way from a miss to a stored value, in steps that do not wait for other callers. Every
/// step must be given the same client and key, and [`Claim::release`] must be the last.
pub struct Claim {
    timeout: Duration,
    has_lease: bool,
    permit: Permit,
    /// When the wait began, and later the computation.
    began: Instant,
    reads: usize,
    wait: Wait,
}

/// The wait since the last read.
struct Wait {
    holder: u64,
    holders: usize,
    nap: Duration,
}

impl Wait {
    const NEW: Self = Self { holder: 0, holders: 0, nap: SHORTEST_NAP };
}

/// What the owner of a [`Claim`] is to do next.
pub enum Step {
    /// Take another step after this time.
    Sleep(Duration),
    /// Read the key, and take another step if that is a miss.
    Read,
    /// Compute the value, and finish.
    Compute,
}

/// How the result may be stored.
enum Permit {
    Placeholder(PlaceholderId),
    /// We write through a 0.1 bookkeeper, which has no calls for placeholders.
    IfAbsent,
    Refused(Error),
    None,
}

/// The key's item as `accept` makes it, or else the turn to compute it. An item that `accept` rejects
/// is removed.
pub fn find_or_begin<'a, T>(
    client: &'a Client,
    key: &'a [u8],
    mut accept: impl FnMut(Item) -> Option<T>,
) -> Result<Lookup<'a, T>> {
    // A hit reads no clock.
    let mut waiting = None;
    loop {
        if let Some(item) = client.get(key)? {
            let cas = Some(item.meta.cas);
            if let Some(value) = accept(item) {
                return Ok(Lookup::Found(value));
            }
            let _ = client.call_on_key(Call::Delete { cas }, key);
        }
        let mut computation = waiting.take().unwrap_or_else(|| Computation {
            client,
            key,
            claim: Claim::new(client.options().rebuild_timeout),
        });
        loop {
            match computation.claim.step(client, key) {
                Step::Sleep(nap) => kv_heap::host::sleep(nap),
                Step::Read => break,
                Step::Compute => return Ok(Lookup::Missing(computation)),
            }
        }
        waiting = Some(computation);
    }
}

impl Claim {
    /// `timeout` is as [`Options::rebuild_timeout`](crate::Options::rebuild_timeout).
    pub fn new(timeout: Duration) -> Self {
        let (permit, began) = (Permit::None, Instant::now());
        Self { timeout, has_lease: false, permit, began, reads: 1, wait: Wait::NEW }
    }

    /// Call after a miss, until it says to compute. It does so in a bounded time.
    pub fn step(&mut self, client: &Client, key: &[u8]) -> Step {
        let step = self.ask(client, key).unwrap_or_else(|error| {
            self.permit = Permit::Refused(error);
            Step::Compute
        });
        match step {
            Step::Sleep(_) => step,
            Step::Read if self.reads < MOST_READS => {
                (self.reads, self.wait) = (self.reads + 1, Wait::NEW);
                step
            }
            Step::Read | Step::Compute => {
                self.began = Instant::now();
                Step::Compute
            }
        }
    }

    fn ask(&mut self, client: &Client, key: &[u8]) -> Result<Step> {
        if !self.has_lease {
            let take = Call::TakeLease { millis: self.timeout.as_millis() as u64 };
            let done = client.call_on_key(take, key)?.map_err(|_| Error::Internal)?;
            if done.number == Lease::READ_AGAIN {
                return Ok(Step::Read);
            }
            self.has_lease = done.number == Lease::COMPUTE;
            let wait = &mut self.wait;
            wait.holders += usize::from(done.item.cas != wait.holder);
            wait.holder = done.item.cas;
            let is_late = self.began.elapsed() > self.timeout.saturating_mul(MOST_AWAITED as u32);
            if !self.has_lease && wait.holders <= MOST_AWAITED && !is_late {
                let nap = wait.nap;
                wait.nap = LONGEST_NAP.min(nap + nap / 2);
                return Ok(Step::Sleep(nap));
            } else if wait.holder == 0 {
                self.permit = Permit::IfAbsent;
                return Ok(Step::Compute);
            }
        }
        let Ok(begun) = client.call_on_key(Call::BeginComputation, key)? else {
            return Ok(Step::Read);
        };
        self.permit = Permit::Placeholder(PlaceholderId(begun.number));
        Ok(Step::Compute)
    }

    /// As [`Computation::finish`].
    pub fn finish(
        &mut self,
        client: &Client,
        [key, value]: [&[u8]; 2],
        flags: u32,
        expiry: Expiry,
    ) -> Result<bool> {
        let _ = client.report_rebuild(self.began.elapsed());
        if let Permit::Placeholder(id) = self.permit {
            let call = Call::FinishComputation { id, flags, expiry };
            let is_stored = client.write(&call, [key, value], &mut [])?.is_ok();
            self.permit = Permit::None;
            return Ok(is_stored);
        }
        match std::mem::replace(&mut self.permit, Permit::None) {
            Permit::IfAbsent => {
                Ok(client.store(key, value, Write::add().flags(flags).expiry(expiry))?.is_stored())
            }
            Permit::Refused(error) => Err(error),
            _ => Ok(false),
        }
    }

    /// Lets others go on.
    pub fn release(&mut self, client: &Client, key: &[u8]) {
        if let Permit::Placeholder(id) = std::mem::replace(&mut self.permit, Permit::None) {
            let _ = client.call_on_key(Call::AbandonComputation(id), key);
        }
        if std::mem::take(&mut self.has_lease) {
            let _ = client.call_on_key(Call::EndLease, key);
        }
    }
}

impl Computation<'_> {
    /// Reports the time since it began, and stores the value. False if the key has changed meanwhile.
    pub fn finish(mut self, value: &[u8], flags: u32, expiry: Expiry) -> Result<bool> {
        self.claim.finish(self.client, [self.key, value], flags, expiry)
    }
}

impl Drop for Computation<'_> {
    fn drop(&mut self) {
        self.claim.release(self.client, self.key);
    }
}

impl Client {
    /// The key's value. On a miss, one caller across all processes computes and stores it, while the
    /// others wait. If that caller fails, panics, dies, cannot store its value or takes longer than
    /// the [rebuild timeout](crate::Options::rebuild_timeout), the next one computes. If that one
    /// stores nothing either, the rest compute at the same time.
    ///
    /// `compute` may use the client for other keys. Its value is returned even if it cannot be
    /// stored. It is not stored if the key was set, deleted or flushed meanwhile. The time that it
    /// takes is [reported](Client::report_rebuild).
    ///
    /// ```
    /// # let _bookkeeper = kv_tests::for_doc_test();
    /// use libkv_client::{Error, Expiry};
    ///
    /// # let cache = libkv_client::Client::attach()?;
    /// let page = cache.get_or_compute("page:1", Expiry::In(60), || Ok::<_, Error>("<p>".into()))?;
    /// assert_eq!(cache.get("page:1")?.unwrap().value, page);
    /// # Ok::<(), libkv_client::Error>(())
    /// ```
    pub fn get_or_compute<E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        expiry: Expiry,
        compute: impl FnOnce() -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, E> {
        match find_or_begin(self, key.as_ref(), |item| Some(item.value))? {
            Lookup::Found(value) => Ok(value),
            Lookup::Missing(computation) => {
                let value = compute()?;
                // A client that cannot write, for whatever reason, can still compute.
                let _ = computation.finish(&value, 0, expiry);
                Ok(value)
            }
        }
    }

    /// Says how long one missed value took to rebuild. Pools that share memory get it according to
    /// the time that it saves them.
    pub fn report_rebuild(&self, time: Duration) -> Result<()> {
        let nanos = time.as_nanos().try_into().unwrap_or(u64::MAX);
        self.call_on_key(Call::ReportCost { nanos }, &[]).map(drop)
    }

    /// Says what a hit would have been worth in place of one miss, where that is not a matter of
    /// time. One unit weighs as much as a second of rebuilding. Negative figures count as zero.
    pub fn report_utility(&self, worth: f64) -> Result<()> {
        self.report_rebuild(Duration::from_nanos((worth * 1e9) as u64))
    }
}
