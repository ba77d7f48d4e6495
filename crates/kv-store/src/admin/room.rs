//! The invariant that guarantees room to clean.
//!
//! In each tier of a heap that does not evict, a segment is free or claimed, or else the live records
//! of some segment fit into the tails of the others. A segment's tail is all that follows its last
//! live record. Writers never take the last free segment, a cleaner begins only a victim that fits,
//! and what a killed cleaner has copied in vain lies in a tail.

use crate::log::{State, Stream};
use crate::{Error, Store, Tier};

impl Store {
    /// In doubt it says yes: while others are cleaning, or where a segment is damaged.
    pub(super) fn has_room_to_clean(&self, tier: Tier, scratch: &mut [u8]) -> Result<bool, Error> {
        let (log, snapshot) = (&self.log, self.log.snapshot());
        let has_spare = || {
            let mut states = log.ids_of(tier).map(|id| log.segment(id).state());
            states.any(|state| matches!(state, State::Free | State::Claimed(_) | State::Damaged(_)))
        };
        if self.evicts() || has_spare() {
            return Ok(true);
        }
        // A segment's own tail is of no use to it, so that counts as part of what it needs.
        let (mut all_tails, mut least_needed) = (0, usize::MAX);
        for id in log.ids_of(tier).filter(|&id| log.segment(id).state() != State::Absent) {
            let Some(extent) = log.extent(id) else { return Ok(true) };
            if extent.stream == Stream::Index {
                continue;
            }
            let (mut live, mut last_end) = (0, 0);
            let count = |size, end| (live, last_end) = (live + size, end);
            if !self.walk_live(id, extent, scratch, count)? {
                return Ok(true);
            }
            let tail = self.geometry.capacity() - last_end;
            (all_tails, least_needed) = (all_tails + tail, least_needed.min(live + tail));
        }
        Ok(least_needed <= all_tails || has_spare() || !log.is_still(snapshot))
    }
}
