//! What happens to each record of a victim.
//!
//! Eviction is S3-FIFO. A young record that was read moves to the main queue, where it pays one unit
//! of heat for each further lap. Unlike S3-FIFO, both queues leave ghosts: an item that has proved
//! itself once and comes back soon need not do so again.

use super::pass::{Blocked, Pass};
use super::policy::Plan;
use crate::commit::{Hazard, SlotAccess};
use crate::index::{BucketId, Place, Slot};
use crate::log::{Destination, Extent, Form, Stream};
use crate::lookup::{ChunkName, Found, Manifest, Parsed, settled};
use crate::{Counter, Error, Tier};

/// A live record of the victim.
struct Visited<'v> {
    hazard: &'v Hazard<'v, 'v>,
    parsed: &'v Parsed<'v>,
    place: Place<'v>,
}

/// The item whose fate a record shares: itself, or a chunk's head.
struct Parent<'p> {
    found: Found<'p>,
    key_hash: u64,
    manifest: Option<Manifest>,
}

enum Kinship<'p> {
    Parent(Parent<'p>),
    /// A chunk whose value may still be being written.
    Pending,
    Orphan(ChunkName),
}

impl<'p> Pass<'_, 'p> {
    /// False if it stopped at a damaged record.
    pub fn evacuate(&mut self, extent: Extent) -> Result<bool, Blocked> {
        let (writer, store) = (self.writer, self.writer.store());
        let (cleaner, victim) = (self.cleaner, self.victim.id);
        let records = store.log.start_of(victim)..store.log.start_of(victim) + extent.fill;
        let mut scratch = writer.batch.try_borrow_mut().map_err(|_| Error::Damaged)?;
        if self.plan != Plan::Scan {
            store.skim(records.clone(), &mut scratch, |parsed| {
                self.visit(&cleaner.enter(parsed.address.bucket), parsed)
            })?;
            // Damage could have hidden a live record from the skim, but then its bytes are missing here.
            if store.log.dead_in(victim) + self.moved_out_bytes == extent.fill {
                return Ok(true);
            }
        }
        let damage = store.walk(records, &mut scratch, |parsed| {
            self.visit(&cleaner.enter(parsed.address.bucket), parsed)
        })?;
        Ok(damage.is_none())
    }

    /// Keeps, moves or drops one record. The hazard is on its bucket.
    pub fn visit(&mut self, hazard: &Hazard<'_, '_>, parsed: &Parsed<'_>) -> Result<(), Blocked> {
        let store = self.writer.store();
        let Some(place) = settled(|| store.locate(parsed.address, parsed.record.offset))? else {
            return Ok(());
        };
        let record = Visited { hazard, parsed, place };
        match self.kinship(&record)? {
            Kinship::Parent(parent) => self.decide(&record, &parent),
            Kinship::Pending => {
                // It may turn out an orphan, so a scan must come back.
                self.staying.add(0, store.now());
                self.keep(&record, Slot::heat)
            }
            Kinship::Orphan(name) => {
                hazard.remove_orphan(&name);
                Ok(())
            }
        }
    }

    #[inline]
    fn decide(&mut self, record: &Visited<'_>, parent: &Parent<'_>) -> Result<(), Blocked> {
        let store = self.writer.store();
        let is_young = self.extent.is_some_and(|extent| extent.stream != Stream::Main);
        if store.gone(&parent.found.record, self.cleaner.lasting_flush()).is_some() {
            self.expire(record, parent)
        } else if matches!(self.plan, Plan::Scan | Plan::Compact) {
            self.keep(record, Slot::heat)
        } else if self.plan == Plan::Evict && parent.found.place.slot.heat() > 0 {
            self.keep(record, |slot| if is_young { 0 } else { slot.heat().saturating_sub(1) })
        } else if self.demotes {
            let stream = if is_young { Stream::Probation } else { Stream::Main };
            let is_item = record.parsed.record.form() != Form::Chunk;
            self.writer.counters().add(Counter::Demotions, is_item.into());
            self.move_to(Destination { tier: Tier::Slow, stream }, record, |_| 0)
        } else {
            self.evict(record, parent)
        }
    }

    fn expire(&mut self, record: &Visited<'_>, parent: &Parent<'_>) -> Result<(), Blocked> {
        let store = self.writer.store();
        // Outside the victim, a newer value may come to lie at the head's very offset. Dropping
        // that would be an eviction, so a store leaves the head to its own segment's scan.
        let home = store.log.segment_of(parent.found.record.offset);
        if home != self.victim.id && !store.evicts() {
            store.log.segment(home).mark_due();
            return self.keep(record, Slot::heat);
        }
        if record.hazard.expire(&parent.found) {
            self.after_drop(record, parent, [Counter::Reclaimed, Counter::ExpiredUnfetched]);
        }
        self.settle_chunk(record)
    }

    #[inline]
    fn evict(&mut self, record: &Visited<'_>, parent: &Parent<'_>) -> Result<(), Blocked> {
        let clock = self.ghost_clock.wrapping_add(self.ghosts_made);
        if record.hazard.evict(&parent.found, parent.key_hash, clock)? {
            self.ghosts_made += 1;
            self.after_drop(record, parent, [Counter::Evictions, Counter::EvictedUnfetched]);
        }
        self.settle_chunk(record)
    }

    #[inline]
    fn after_drop(&self, record: &Visited<'_>, item: &Parent<'_>, [all, unfetched]: [Counter; 2]) {
        self.writer.counters().count(all);
        self.writer.counters().add(unfetched, (!item.found.place.slot.fetched()).into());
        if let Some(manifest) = &item.manifest {
            record.hazard.remove_chunks(manifest);
        }
    }

    /// A writer may have amended the head just before we dropped it, and so kept the chunks.
    #[inline]
    fn settle_chunk(&mut self, record: &Visited<'_>) -> Result<(), Blocked> {
        let (store, parsed) = (self.writer.store(), record.parsed);
        let Some(name) = parsed.chunk_name() else { return Ok(()) };
        let Some(place) = settled(|| store.locate(parsed.address, parsed.record.offset))? else {
            return Ok(());
        };
        if settled(|| store.head_of(&name))?.is_some() {
            return self.keep(&Visited { place, ..*record }, Slot::heat);
        }
        record.hazard.remove_orphan(&name);
        Ok(())
    }

    #[inline]
    fn kinship<'v>(&self, visited: &Visited<'v>) -> Result<Kinship<'v>, Error>
    where
        'p: 'v,
    {
        let (store, Parsed { record, key_hash, .. }) = (self.writer.store(), *visited.parsed);
        if let Some(name) = visited.parsed.chunk_name() {
            return self.kinship_of_chunk(name, visited.parsed.address.bucket);
        }
        let found = || Found { place: visited.place, record, snapshot: store.log.snapshot() };
        let manifest = match record.form() {
            Form::Head => Some(settled(|| store.manifest(found(), key_hash))?),
            _ => None,
        };
        Ok(Kinship::Parent(Parent { found: found(), key_hash, manifest }))
    }

    fn kinship_of_chunk(&self, name: ChunkName, bucket: BucketId) -> Result<Kinship<'p>, Error> {
        let store = self.writer.store();
        let mut head = settled(|| store.head_of(&name))?;
        if head.is_none() {
            if store.index.lock(bucket).holder().is_some_and(|owner| !store.liveness.is_dead(owner))
            {
                return Ok(Kinship::Pending);
            }
            // Its writer has finished, but perhaps only just now.
            head = settled(|| store.head_of(&name))?;
        }
        let Some((found, manifest)) = head else { return Ok(Kinship::Orphan(name)) };
        Ok(Kinship::Parent(Parent { found, key_hash: manifest.key_hash, manifest: Some(manifest) }))
    }

    /// `heat` says how much of its heat the record is left with.
    #[inline]
    fn keep(&mut self, record: &Visited<'_>, heat: impl Fn(Slot) -> u64) -> Result<(), Blocked> {
        if self.plan == Plan::Scan {
            self.staying.add(record.parsed.bytes.len(), record.parsed.record.expires());
            return Ok(());
        }
        self.move_to(Destination { tier: self.tier, stream: self.survivors_stream() }, record, heat)
    }

    #[inline]
    fn move_to(
        &mut self,
        to: Destination,
        record: &Visited<'_>,
        heat: impl Fn(Slot) -> u64,
    ) -> Result<(), Blocked> {
        let size = record.parsed.bytes.len();
        let lane = self.room_for(to, size)?;
        if record.hazard.move_record(record.place, record.parsed, lane, heat) {
            self.moved_out_bytes += size;
        }
        self.moved_bytes += size;
        Ok(())
    }
}
