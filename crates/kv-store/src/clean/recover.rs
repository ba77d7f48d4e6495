//! Taking back what the dead held, and what the stopped can do without. Nothing here is needed for right answers, only to get space back.

use std::time::Duration;

use crate::log::State;
use crate::{Counter, Error, Writer};

/// An upload that has been idle for this long loses its chunks: soon if room is short, and else late.
pub(super) const IDLE_WHEN_SHORT: Duration = Duration::from_millis(20);
const IDLE_AT_MOST: Duration = Duration::from_secs(5);

impl Writer<'_> {
    /// Releases every lock and segment whose holder has died, and refreshes the hints.
    pub fn sweep(&self) -> Result<(), Error> {
        self.sweep_then(|| {
            self.recover_buckets();
            self.store().recount_all_tables();
        })
    }

    /// The same without what takes long or allocates. The next writer takes a bucket over anyway.
    pub(super) fn sweep_briefly(&self) -> Result<(), Error> {
        self.sweep_then(|| ())
    }

    fn sweep_then(&self, more: impl FnOnce()) -> Result<(), Error> {
        let commit = &self.commit;
        self.store().ensure_writable()?;
        commit.recover_cleaners();
        let Some(_cleaner) = commit.become_cleaner()? else { return Ok(()) };
        commit.recover_lanes(usize::MAX);
        self.drop_uploads(IDLE_AT_MOST);
        self.recover_segments();
        more();
        Ok(())
    }

    /// The part of a sweep that a writer does when cleaning gets it nowhere.
    pub(super) fn recover_room(&self) {
        self.commit.recover_cleaners();
        self.commit.recover_lanes(usize::MAX);
        self.drop_uploads(IDLE_WHEN_SHORT);
        self.recover_segments();
    }

    fn recover_buckets(&self) {
        let store = self.store();
        for id in store.bucket_ids().filter(|&id| !store.index.lock(id).is_idle()) {
            if store.index.lock(id).holder().is_none_or(|holder| store.liveness.is_dead(holder)) {
                self.commit.try_bucket(id);
            }
        }
    }

    /// Removes the chunks of large values whose writers are dead, or have been `idle`.
    fn drop_uploads(&self, idle: Duration) {
        let (store, ours) = (self.store(), self.commit.owner());
        for upload in store.uploads.all().filter(|upload| upload.owner() != Some(ours)) {
            let is_dead = || upload.owner().is_some_and(|owner| store.liveness.is_dead(owner));
            if (upload.idle_time() > idle || is_dead())
                && let Some(bucket) =
                    self.commit.try_bucket(store.index.bucket_of(upload.value().key_hash))
            {
                upload.remove();
                // Orphans that escape are found when their segment is cleaned.
                let _ = bucket.remove_orphans();
            }
        }
    }

    fn recover_segments(&self) {
        let store = self.store();
        for id in store.log.segment_ids() {
            let segment = store.log.segment(id);
            match segment.state() {
                State::Free => store.log.list_if_free(id),
                State::Sealed | State::Absent => store.log.unlist(id),
                State::Open(number) if store.log.segment_in_lane(number) != Some(id) => {
                    if let Some(lane) = self.commit.try_lane(number)
                        && !lane.appends_to(id)
                    {
                        lane.seal_early(id);
                    }
                }
                State::Open(_) => store.log.unlist(id),
                State::Claimed(owner) if !store.liveness.is_dead(owner) => {}
                lost @ (State::Claimed(_) | State::Damaged(_)) => {
                    segment.mark_due();
                    if segment.change_state(lost, State::Sealed) {
                        self.counters().count(Counter::Repairs);
                    }
                }
            }
        }
    }
}
