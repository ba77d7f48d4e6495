//! Leases: of all the callers that miss a key, only one computes its value.
//!
//! An entry's owner is stored last and with release, and loaded first and with acquire. So whoever
//! sees an owner also sees its hash and its deadline.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use kv_heap::Owner;

use crate::format::LeaseSet;
use crate::{Counter, Error, Store, Writer};

/// What a caller that has missed a key is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lease {
    Compute,
    /// `holder` changes when the lease passes on.
    Wait {
        holder: u64,
    },
    ReadAgain,
}

/// Their numbers in the control protocol.
impl Lease {
    pub const COMPUTE: u64 = 0;
    pub const WAIT: u64 = 1;
    pub const READ_AGAIN: u64 = 2;
}

impl Store {
    fn lease_set(&self, hash: u64) -> &LeaseSet {
        &self.lease_sets[hash as usize % self.lease_sets.len()]
    }
}

impl Writer<'_> {
    /// A lease ends with [`Writer::end_lease`], with its owner's death, or after `longest`.
    pub fn take_lease(&self, key: &[u8], longest: Duration) -> Result<Lease, Error> {
        let (store, hash) = (self.store(), self.store().key(key)?.hash);
        let (set, now) = (store.lease_set(hash), store.clock.millis());
        let holder = |index: usize| {
            let entry = &set.entries[index];
            Owner::from_bits(entry.owner.load(Acquire)).filter(|_| entry.until.load(Relaxed) >= now)
        };
        let is_taken = |index| holder(index).is_some_and(|owner| !store.liveness.is_dead(owner));
        let places = || 0..set.entries.len();
        let wait = || {
            let is_ours = |&index: &usize| set.entries[index].hash.load(Relaxed) == hash;
            let entry = &set.entries[places().filter(is_ours).find(|&index| is_taken(index))?];
            // Threads of one process differ only in their deadlines.
            let words = [&entry.owner, &entry.until].map(|word| word.load(Relaxed).to_le_bytes());
            Some(Lease::Wait { holder: store.hash(words.as_flattened()) })
        };
        // Waiters ask again and again, so they keep off the lock.
        if let Some(wait) = wait() {
            return Ok(wait);
        }
        let _guard = self.commit.lock_hints(&set.lock)?;
        if let Some(wait) = wait() {
            return Ok(wait);
        } else if store.reader(()).head(key)?.is_some() {
            return Ok(Lease::ReadAgain);
        }
        // In a full set the caller computes without a lease. That costs work, but blocks nobody.
        let free = places().find(|&index| holder(index).is_none());
        if let Some(index) = free.or_else(|| places().find(|&index| !is_taken(index))) {
            let entry = &set.entries[index];
            entry.owner.store(0, Relaxed);
            entry.hash.store(hash, Relaxed);
            entry.until.store(now.saturating_add(longest.as_millis() as u64), Relaxed);
            entry.owner.store(self.commit.owner().process().bits(), Release);
        }
        Ok(Lease::Compute)
    }

    pub fn end_lease(&self, key: &[u8]) -> Result<(), Error> {
        let hash = self.store().key(key)?.hash;
        let entries = self.store().lease_set(hash).entries.iter();
        for entry in entries.filter(|entry| entry.hash.load(Relaxed) == hash) {
            let _ = entry.owner.compare_exchange(
                self.commit.owner().process().bits(),
                0,
                Release,
                Relaxed,
            );
        }
        Ok(())
    }

    /// Counts what one miss has cost.
    pub fn report_cost(&self, nanos: u64) {
        self.counters().count(Counter::Rebuilds);
        self.counters().add(Counter::RebuildNanos, nanos.min(1 << 50) as i64);
    }
}
