//! Changing the index.

mod grow;
mod hazard;
mod rebuild;

use crate::Store;
use crate::crash::{self, Point};
use crate::error::MAX_ATTEMPTS;
use crate::index::{Place, Slot};

impl Store {
    /// Replaces a live slot, following its record through any moves. Needs the bucket's lock.
    /// False if a cleaner removed the entry first.
    #[inline(always)]
    pub(crate) fn supersede(
        &self,
        mut place: Place<'_>,
        record_bytes: usize,
        successor: impl Fn(Slot) -> Slot,
    ) -> bool {
        let pattern = place.slot.pattern();
        for _ in 0..MAX_ATTEMPTS {
            place = Place::load(place.word);
            if place.slot.pattern() != pattern {
                break;
            }
            // Before the commit, so that a death can make the count too high but never too low.
            self.add_dead(place.slot.offset(), record_bytes);
            crash::at(Point::OldRecordCharged);
            if self.swap(place, &successor) {
                return true;
            }
        }
        false
    }
}
