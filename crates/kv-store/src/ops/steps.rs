//! The steps that a writer and a shortcut have in common. Each needs the bucket's lock.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::FlushState;
use super::leases::stop_timing;
use crate::crash::{self, Point};
use crate::index::{BucketId, Kind, Slot, Vacancy};
use crate::log::{Appender, Draft, Form};
use crate::lookup::{Found, Key};
use crate::{Counter, Error, Store, ThreadCounters};

/// A token's low bits name its bucket, so that keys rarely share one.
const CAS_STEP: u64 = 1 << 12;

impl Store {
    #[inline(always)]
    pub(super) fn issue_cas(&self, bucket: BucketId, flush: FlushState) -> Result<u64, Error> {
        let last = self.index.last_cas(bucket);
        let previous = last.load(Relaxed);
        if previous < flush.floor() {
            // Whoever flushed may not have got this far.
            self.persist(&self.header.flush);
        }
        let base = previous.max(flush.floor()) / CAS_STEP * CAS_STEP;
        let cas =
            base.checked_add(CAS_STEP).ok_or(Error::Damaged)? + bucket.index() as u64 % CAS_STEP;
        last.store(cas, Relaxed);
        self.write_back(last);
        crash::at(Point::CasIssued);
        Ok(cas)
    }

    /// Writes and commits the record of a key that has no entry.
    #[inline(always)]
    pub(super) fn occupy(
        &self,
        vacancy: Vacancy<'_>,
        lane: &mut Appender<'_>,
        draft: &Draft<'_>,
        counters: ThreadCounters<'_>,
    ) {
        let (Key { hash, address, .. }, is_chunk) = (*draft.key, draft.form == Form::Chunk);
        let returning = vacancy.ghost.is_some_and(|ghost| self.index.ghosts().is_fresh(ghost));
        let slot = Slot::new(address.pattern, lane.append(draft)).with_heat(returning.into());
        vacancy.word.store(slot.0, Release);
        crash::at(Point::SlotSwapped);
        self.persist(vacancy.word);
        crash::at(if is_chunk { Point::ChunkInserted } else { Point::Committed });
        self.index.set_population(address.bucket, self.index.population(address.bucket) + 1);
        counters.add(Counter::Bytes, draft.size() as i64);
        counters.add(Counter::Items, (!is_chunk).into());
        if vacancy.ghost.is_some_and(|ghost| self.index.ghosts().is_near(ghost)) && !is_chunk {
            counters.count(Counter::NearMisses);
        }
        if let Some(stopwatch) = self.stopwatch(hash) {
            stop_timing(stopwatch, hash, counters);
        }
    }

    /// Empties an entry's slot. False if a cleaner was faster.
    #[inline(always)]
    pub(super) fn vacate(
        &self,
        bucket: BucketId,
        found: &Found<'_>,
        counters: ThreadCounters<'_>,
    ) -> bool {
        if !self.supersede(found.place, found.record.size(), |_| Slot::EMPTY) {
            return false;
        }
        crash::at(Point::Removed);
        self.count_removal(bucket, found.place.slot, found.record.size(), counters);
        // The table may be worth shrinking by now.
        if self.index.population(bucket).is_power_of_two() {
            self.doorbell().nudge();
        }
        true
    }

    #[inline(always)]
    pub(super) fn count_removal(
        &self,
        bucket: BucketId,
        slot: Slot,
        record_bytes: usize,
        counters: ThreadCounters<'_>,
    ) {
        self.index.set_population(bucket, self.index.population(bucket).saturating_sub(1));
        counters.add(Counter::Bytes, -(record_bytes as i64));
        counters.add(Counter::Items, -i64::from(slot.kind() == Kind::Item));
    }
}
