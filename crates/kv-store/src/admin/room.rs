//! The invariant that guarantees room to clean.
//!
//! In each tier of a heap that does not evict, a segment is free or claimed, or else the live records
//! of some segment fit into the tails of the others. A segment's tail is all that follows its last
//! live record. New data never gets the last free segment, a cleaner begins only a victim that fits,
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
        let (mut segments, mut smallest_record) = (Vec::new(), usize::MAX);
        for id in log.ids_of(tier).filter(|&id| log.segment(id).state() != State::Absent) {
            let Some(extent) = log.extent(id) else { return Ok(true) };
            if extent.stream == Stream::Index {
                continue;
            }
            let (mut live, mut last_end) = (0, 0);
            let count = |size, end| {
                (live, last_end, smallest_record) = (live + size, end, smallest_record.min(size));
            };
            if !self.walk_live(id, extent, scratch, count)? {
                return Ok(true);
            }
            segments.push((live, self.geometry.capacity() - last_end));
        }
        let usable = |tail: usize| if tail >= smallest_record { tail } else { 0 };
        let all_tails: usize = segments.iter().map(|&(_, tail)| usable(tail)).sum();
        let one_fits = segments.iter().any(|&(live, tail)| live <= all_tails - usable(tail));
        Ok(one_fits || has_spare() || !log.is_still(snapshot))
    }
}
