//! Ending the writes that are under way when a heap is closed or retired.

use std::time::Duration;

use kv_heap::host::{self, Stopwatch};
use kv_heap::{Lock, Owner};

use crate::{Store, Writer};

const PAUSE: Duration = Duration::from_micros(100);

impl Store {
    /// Waits until no living process is inside a call, so that no byte changes any more.
    pub(super) fn await_idle(&self, timeout: Duration) -> bool {
        let began = Stopwatch::start();
        let await_release = |holder: &dyn Fn() -> Option<Owner>| {
            while holder().is_some_and(|owner| !self.liveness.is_dead(owner)) {
                if began.elapsed() > timeout {
                    return false;
                }
                host::sleep(PAUSE);
            }
            true
        };
        let lane_holder = || {
            let mut holders = self.log.lane_holders().map(|(_, owner)| owner);
            holders.find(|&owner| !self.liveness.is_dead(owner))
        };
        self.bucket_ids().all(|id| await_release(&|| self.index.lock(id).holder()))
            && self.cleaners.locks().all(|lock| await_release(&|| lock.holder()))
            && await_release(&lane_holder)
    }
}

impl Writer<'_> {
    /// Makes sure that no item of a retired heap changes any more. A stopped process is fenced, and
    /// does its write again in the next heap. The error names one that cannot be fenced.
    pub fn drain(&self, timeout: Duration) -> Result<(), Owner> {
        debug_assert!(self.store().is_retired());
        let began = Stopwatch::start();
        while let Some(holder) = self.unfenced_holder() {
            if began.elapsed() > timeout {
                return Err(holder.process());
            }
            host::sleep(PAUSE);
        }
        Ok(())
    }

    fn unfenced_holder(&self) -> Option<Owner> {
        let (store, commit) = (self.store(), &self.commit);
        let busy = store.bucket_ids().filter(|&id| !store.index.lock(id).is_idle());
        let unfenced =
            busy.chain(commit.buckets_with_cleaners()).find(|&id| !commit.fence_bucket(id));
        if let Some(id) = unfenced {
            return Some(store.index.lock(id).holder().unwrap_or(commit.owner()));
        }
        let mut cleaners = store.cleaners.locks().filter_map(Lock::holder);
        cleaners.find(|&owner| owner.is_legacy() && !store.liveness.is_dead(owner))
    }
}
