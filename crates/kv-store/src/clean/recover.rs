//! Taking back what the dead held. Nothing here is needed for right answers, only to get space back.

use crate::log::State;
use crate::{Counter, Error, Writer};

impl Writer<'_> {
    /// Releases every lock and segment whose holder has died, and refreshes the hints.
    pub fn sweep(&self) -> Result<(), Error> {
        let (store, commit) = (self.store(), &self.commit);
        let Some(_cleaner) = commit.become_cleaner()? else { return Ok(()) };
        let is_dead = |holder| store.liveness.is_dead(holder);
        commit.recover_cleaners();
        for id in
            store.bucket_ids().filter(|&id| store.index.lock(id).holder().is_some_and(is_dead))
        {
            commit.try_bucket(id);
        }
        for (number, _) in store.log.lane_holders().filter(|&(_, holder)| is_dead(holder)) {
            commit.try_lane(number);
        }
        self.recover_segments();
        store.recount_all_tables();
        Ok(())
    }

    pub(super) fn recover_segments(&self) {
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
