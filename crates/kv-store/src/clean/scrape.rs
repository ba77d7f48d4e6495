//! Room in a full store for a record that replaces one as large.
//!
//! Such writes go on in the cleaners' lanes, with a segment out of their reserve. Each leaves as many
//! dead bytes as it takes, so once that segment is used up, any that has some is worth compacting.

use super::Effort;
use super::policy::{Need, Plan, Task};
use crate::log::{Destination, Stream};
use crate::{Error, Tier, Writer};

impl Writer<'_> {
    /// One step, after which the write is tried again.
    #[inline(never)]
    pub(crate) fn scrape_room(
        &self,
        tier: Tier,
        bytes: usize,
        effort: &mut Effort,
    ) -> Result<(), Error> {
        let (store, now) = (self.store(), effort.elapsed());
        self.ensure_time_left(now)?;
        let Ok(mut lane) = self.commit.lock_lane(Destination { tier, stream: Stream::Main }) else {
            return effort.wait_for_others(now);
        };
        if lane.serves_writer(bytes) {
            return Ok(());
        }
        store.ensure_writable()?;
        // The last free segment is what compaction needs.
        if let Some(fresh) = store.log.claim_free(tier, self.commit.owner(), 1) {
            self.commit.open_segment(&mut lane, fresh, None);
            return Ok(());
        }
        drop(lane);
        let choice = store.choose_task(tier, Need::Scraps, false);
        let Some(cleaner) = self.commit.become_cleaner()? else {
            return effort.wait_for_others(now);
        };
        let outcome = match choice.task {
            Some(Task::Clean(id, Plan::Compact)) => {
                self.clean_segment(&cleaner, id, Plan::Gather, false)?
            }
            Some(_) => {
                drop(cleaner);
                return self.relieve(tier, Need::Now).map(drop);
            }
            None if choice.busy => None,
            None => return Err(Error::OutOfMemory),
        };
        drop(cleaner);
        outcome.map_or_else(|| effort.wait_for_others(now), |_| Ok(()))
    }
}
