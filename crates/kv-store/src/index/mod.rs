//! The index: a fixed directory of buckets, each with a lock and a table that resizes on its own.
//!
//! - Only the holder of a bucket's lock fills a slot or replaces the table.
//! - A cleaner takes no bucket lock to move or remove an entry. It announces a hazard, which keeps
//!   the table in place, and swaps the slot.
//! - An entry never changes its slot within a table, and a replaced table never changes again.

mod grow;
mod hazard;
mod lookup;
mod rebuild;
mod sizing;
mod slot;
mod table;

use std::fmt;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

pub(crate) use lookup::{Found, Key, Probe, settled};
pub(crate) use slot::{Kind, Pattern, Place, Slot};
pub(crate) use table::{Table, Vacancy};

use crate::Store;
use crate::crash::{self, Point};
use crate::error::MAX_ATTEMPTS;
use crate::format::Bucket;
use table::Descriptor;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BucketId(u32);

impl BucketId {
    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for BucketId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Store {
    pub fn bucket_ids(&self) -> impl ExactSizeIterator<Item = BucketId> + use<> {
        (0..self.geometry.buckets as u32).map(BucketId)
    }

    pub fn bucket_id(&self, number: usize) -> Option<BucketId> {
        (number < self.geometry.buckets).then_some(BucketId(number as u32))
    }

    #[inline]
    pub(crate) fn bucket_of(&self, hash: u64) -> BucketId {
        BucketId((hash as usize & (self.directory.len() - 1)) as u32)
    }

    #[inline]
    pub(crate) fn bucket(&self, id: BucketId) -> &Bucket {
        &self.buckets[id.index()]
    }

    /// `None` if the bucket has no table, or its descriptor points outside the log.
    #[inline(always)]
    pub(crate) fn table(&self, id: BucketId) -> Option<Table<'_>> {
        Descriptor(self.directory[id.index()].load(Acquire)).table(self, id)
    }

    pub(crate) fn has_wild_descriptor(&self, id: BucketId) -> bool {
        let descriptor = Descriptor(self.directory[id.index()].load(Acquire));
        descriptor.0 & !Descriptor::REBUILDING != 0 && descriptor.table(self, id).is_none()
    }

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

    #[inline]
    pub(crate) fn population(&self, id: BucketId) -> usize {
        self.populations[id.index()].load(Relaxed) as usize
    }

    /// Not atomic, since it is only a hint: a table is counted before it is resized.
    #[inline]
    pub(crate) fn set_population(&self, id: BucketId, population: usize) {
        self.populations[id.index()].store(population as u32, Relaxed);
    }
}
