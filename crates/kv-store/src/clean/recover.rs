//! Taking back what the dead held. Nothing here is needed for right answers, only to get space back.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::format::CleanerEntry;
use crate::index::{BucketId, Kind};
use crate::log::State;
use crate::{Counter, Error, Writer};

impl Writer<'_> {
    /// Releases every lock and segment whose holder has died, and refreshes the hints.
    pub fn sweep(&self) -> Result<(), Error> {
        let store = self.store;
        let Some(_seated) = self.take_seat()? else { return Ok(()) };
        let is_dead = |holder| store.liveness.is_dead(holder);
        for seat in store.cleaners.iter().filter(|seat| seat.lock.holder().is_some_and(is_dead)) {
            if let Some(_guard) = seat.lock.try_inherit(self.owner, &*store.liveness) {
                self.recover_seat(seat);
            }
        }
        for id in
            store.bucket_ids().filter(|&id| store.index.lock(id).holder().is_some_and(is_dead))
        {
            self.try_bucket(id);
        }
        for (number, lane) in store.lanes.iter().enumerate() {
            if lane.lock.holder().is_some_and(is_dead) {
                self.try_lane(number);
            }
        }
        self.recover_segments();
        store.recount_all_tables();
        Ok(())
    }

    /// Call after inheriting the bucket's lock.
    #[cold]
    pub(crate) fn recover_bucket(&self, bucket: BucketId) {
        self.counters.count(Counter::Repairs);
        self.store.cancel_rebuild(bucket);
        self.store.persist_bucket(bucket);
        // Orphans that escape are found when their segment is cleaned.
        let _ = self.remove_orphans(bucket);
    }

    /// Call after inheriting the seat. Its holder may have left the chunks of an evicted item.
    #[cold]
    pub(super) fn recover_seat(&self, seat: &CleanerEntry) {
        self.counters.count(Counter::Repairs);
        let store = self.store;
        let bucket =
            seat.hazard.load(SeqCst).checked_sub(1).map(|number| store.index.bucket_of(number));
        if let Some(table) = bucket.and_then(|bucket| store.index.table(bucket)) {
            for place in table.live().filter(|place| place.slot.kind() == Kind::Chunk) {
                store.segment(store.segment_of(place.slot.offset())).mark_due();
            }
        }
        bucket.inspect(|&bucket| store.persist_bucket(bucket));
        seat.hazard.store(0, SeqCst);
    }

    pub(crate) fn recover_segments(&self) {
        let store = self.store;
        for id in store.segment_ids() {
            let segment = store.segment(id);
            match segment.state() {
                State::Free => store.list_if_free(id),
                State::Sealed | State::Absent => store.unlist(id),
                State::Open(lane)
                    if store.lanes[lane].segment.load(Relaxed) != id.index() as u64 =>
                {
                    self.try_lane(lane)
                        .filter(|lane| !lane.appends_to(id))
                        .map(|lane| lane.seal_early(id));
                }
                State::Open(_) => store.unlist(id),
                State::Claimed(owner) if !store.liveness.is_dead(owner) => {}
                lost @ (State::Claimed(_) | State::Damaged(_)) => {
                    segment.mark_due();
                    if segment.change_state(lost, State::Sealed) {
                        self.counters.count(Counter::Repairs);
                    }
                }
            }
        }
    }
}
