//! What happens to each record of a victim.
//!
//! Eviction follows S3-FIFO. A young record that was read moves to the main queue, where it pays one
//! unit of heat for each further lap. Both queues leave ghosts, by which `balance.rs` sizes them.

use std::ops::Range;

use super::events::Event;
use super::pass::{Blocked, Pass};
use super::policy::Plan;
use super::recover::IDLE_WHEN_SHORT;
use crate::commit::{Hazard, Obstacle, SlotAccess};
use crate::error::MAX_ATTEMPTS;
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

/// Whether a record needs another look, because a change that we tried did not happen, or because it
/// was made to the record's head.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Visit {
    Over,
    Again,
}

impl Visit {
    fn after(change: Result<(), Obstacle>) -> Result<Self, Blocked> {
        match change {
            Ok(()) => Ok(Self::Over),
            Err(Obstacle::Raced) => Ok(Self::Again),
            Err(obstacle) => Err(obstacle.into()),
        }
    }
}

impl<'p> Pass<'_, 'p> {
    /// False if it stopped at a damaged record.
    pub fn evacuate(&mut self, extent: Extent) -> Result<bool, Blocked> {
        if self.plan != Plan::Scan {
            self.skim(0..extent.fill)?;
            if self.is_all_dead(extent) {
                return Ok(true);
            }
        }
        self.walk(0..extent.fill)
    }

    /// Damage could have hidden a live record from a skim, but then its bytes are missing here.
    pub fn is_all_dead(&self, extent: Extent) -> bool {
        self.writer.store().log.dead_in(self.victim.id) + self.moved_out_bytes == extent.fill
    }

    /// Visits the live records in this part of the victim.
    pub fn skim(&mut self, part: Range<usize>) -> Result<(), Blocked> {
        let (writer, cleaner) = (self.writer, self.cleaner);
        let mut scratch = writer.retries.batch.try_borrow_mut().map_err(|_| Error::Damaged)?;
        writer.store().skim(self.in_heap(part), &mut scratch, |parsed| {
            self.visit(&cleaner.enter(parsed.address.bucket), parsed)
        })
    }

    /// Verifies and visits all of them. False if it stopped at a damaged one.
    pub fn walk(&mut self, part: Range<usize>) -> Result<bool, Blocked> {
        let (writer, cleaner) = (self.writer, self.cleaner);
        let mut scratch = writer.retries.batch.try_borrow_mut().map_err(|_| Error::Damaged)?;
        let damage = writer.store().walk(self.in_heap(part), &mut scratch, |parsed| {
            self.visit(&cleaner.enter(parsed.address.bucket), parsed)
        })?;
        Ok(damage.is_none())
    }

    fn in_heap(&self, part: Range<usize>) -> Range<usize> {
        let start = self.writer.store().log.start_of(self.victim.id);
        start + part.start..start + part.end
    }

    /// Keeps, moves or drops one record. The hazard is on its bucket.
    pub fn visit(&mut self, hazard: &Hazard<'_, '_>, parsed: &Parsed<'_>) -> Result<(), Blocked> {
        let store = self.writer.store();
        for _ in 0..MAX_ATTEMPTS {
            let Some(place) = settled(|| store.locate(parsed.address, parsed.record.offset))?
            else {
                return Ok(());
            };
            let record = Visited { hazard, parsed, place };
            let visit = match parsed.chunk_name() {
                None => self.decide(&record, &self.as_parent(&record)?)?,
                Some(name) => self.visit_chunk(&record, &name)?,
            };
            if visit == Visit::Over {
                return Ok(());
            }
        }
        Err(Blocked::Held)
    }

    #[inline]
    fn as_parent<'v>(&self, visited: &Visited<'v>) -> Result<Parent<'v>, Error> {
        let (store, Parsed { record, key_hash, .. }) = (self.writer.store(), *visited.parsed);
        // Our claim keeps the record in place, so any snapshot will do.
        let found = || Found { place: visited.place, record, snapshot: store.log.snapshot() };
        let manifest = match record.form() {
            Form::Head => Some(settled(|| store.manifest(found(), key_hash))?),
            _ => None,
        };
        Ok(Parent { found: found(), key_hash, manifest })
    }

    fn visit_chunk(&mut self, record: &Visited<'_>, name: &ChunkName) -> Result<Visit, Blocked> {
        let (store, parsed) = (self.writer.store(), record.parsed);
        if let Some((found, manifest)) = settled(|| store.head_of(name))? {
            let parent = Parent { found, key_hash: manifest.key_hash, manifest: Some(manifest) };
            return self.decide(record, &parent);
        }
        self.remove_orphans(name, parsed.address.bucket);
        let Some(place) = settled(|| store.locate(parsed.address, parsed.record.offset))? else {
            return Ok(Visit::Over);
        };
        // Its value may still be being written. It may yet turn out an orphan, so a scan must come back.
        self.staying.add(0, store.now());
        self.keep(&Visited { place, ..*record }, Slot::heat)
    }

    /// Removes the headless chunks of this value, unless somebody is still writing it.
    fn remove_orphans(&self, name: &ChunkName, bucket: BucketId) {
        let (commit, upload) =
            (&self.writer.commit, self.writer.store().uploads.find(name.value()));
        if let Some(upload) = upload
            && (!matches!(self.plan, Plan::Evict | Plan::Purge)
                || upload.owner() == Some(commit.owner())
                || upload.idle_time() < IDLE_WHEN_SHORT)
        {
            return;
        }
        let Some(bucket) = commit.try_bucket(bucket) else { return };
        if let Some(upload) = upload {
            upload.remove();
        }
        // What is left is kept for now.
        let _ = bucket.remove_orphans();
    }

    #[inline]
    fn decide(&mut self, record: &Visited<'_>, parent: &Parent<'_>) -> Result<Visit, Blocked> {
        let store = self.writer.store();
        let is_young = self.extent.is_some_and(|extent| extent.stream != Stream::Main);
        let is_item = record.parsed.record.form() != Form::Chunk;
        self.events.count_if(Event::ItemScanned, is_item && self.plan == Plan::Scan);
        if store.gone(&parent.found.record, self.cleaner.lasting_flush()).is_some() {
            if self.plan != Plan::Purge && store.is_awaited(&parent.found.record) {
                return self.keep(record, Slot::heat);
            }
            self.expire(record, parent)
        } else if !matches!(self.plan, Plan::Evict | Plan::Purge) {
            self.keep(record, Slot::heat)
        } else if self.plan == Plan::Evict && parent.found.place.slot.heat() > 0 {
            let cost = if is_young { self.promotion_cost } else { 1 };
            let visit = self.keep(record, |slot| slot.heat().saturating_sub(cost))?;
            let event = if is_young { Event::MovedToMain } else { Event::MovedWithinMain };
            self.events.count_if(event, is_item && visit == Visit::Over);
            Ok(visit)
        } else if self.plan == Plan::Evict && !self.demotes && self.is_newer(parent) {
            self.keep(record, Slot::heat)
        } else if self.demotes {
            let stream = if is_young { Stream::Probation } else { Stream::Main };
            self.writer.counters().add(Counter::Demotions, is_item.into());
            self.move_to(Destination { tier: Tier::Slow, stream }, record, |_| 0)
        } else {
            self.evict(record, parent)
        }
    }

    /// Whether a large value's head was written long after its chunks in the victim. Another cleaner
    /// may just have spared it, and taken its heat for that.
    #[inline]
    fn is_newer(&self, item: &Parent<'_>) -> bool {
        let log = &self.writer.store().log;
        item.manifest.is_some()
            && log.age_of(log.segment_of(item.found.record.offset)) < log.age_of(self.victim.id) / 2
    }

    fn expire(&mut self, record: &Visited<'_>, parent: &Parent<'_>) -> Result<Visit, Blocked> {
        let store = self.writer.store();
        // A 0.1 client knows no pins, so outside the victim it may put a newer value at the head's
        // very offset. Dropping that would be an eviction, so a store leaves the head to its own scan.
        let home = store.log.segment_of(parent.found.record.offset);
        if home != self.victim.id && !store.evicts() {
            store.log.segment(home).mark_due();
            return self.keep(record, Slot::heat);
        }
        let dropped = record.hazard.expire(&parent.found);
        self.events.count_if(Event::ExpiredInScan, dropped.is_ok() && self.plan == Plan::Scan);
        self.after_drop(dropped, record, parent, [Counter::Reclaimed, Counter::ExpiredUnfetched])
    }

    #[inline]
    fn evict(&mut self, record: &Visited<'_>, parent: &Parent<'_>) -> Result<Visit, Blocked> {
        let (age, queue) = (self.ghost_ages.take(), self.queue());
        let dropped = record.hazard.evict(&parent.found, parent.key_hash, age, queue);
        self.evicted += u64::from(dropped.is_ok());
        let Found { place, record: item, .. } = parent.found;
        self.events.count_if(Event::EvictedWithHeat, dropped.is_ok() && place.slot.heat() > 0);
        self.events.count_if(Event::EvictedWithExpiry, dropped.is_ok() && item.has_expiry());
        if let Err(Obstacle::JournalFull { bytes }) = dropped {
            self.writer.commit.await_journal(bytes)?;
            return Ok(Visit::Again);
        }
        if dropped.is_ok() && parent.manifest.is_some() {
            let store = self.writer.store();
            let home = store.log.segment_of(parent.found.record.offset);
            if home != self.victim.id {
                store.set_next_to_go(queue, home);
            }
        }
        self.after_drop(dropped, record, parent, [Counter::Evictions, Counter::EvictedUnfetched])
    }

    #[inline]
    fn after_drop(
        &self,
        dropped: Result<(), Obstacle>,
        record: &Visited<'_>,
        item: &Parent<'_>,
        [all, unfetched]: [Counter; 2],
    ) -> Result<Visit, Blocked> {
        if Visit::after(dropped)? == Visit::Again {
            return Ok(Visit::Again);
        }
        self.writer.counters().count(all);
        self.writer.counters().add(unfetched, (!item.found.place.slot.fetched()).into());
        let Some(manifest) = &item.manifest else { return Ok(Visit::Over) };
        record.hazard.remove_chunks(manifest);
        Ok(Visit::Again)
    }

    /// `heat` says how much of its heat the record is left with.
    #[inline]
    fn keep(&mut self, record: &Visited<'_>, heat: impl Fn(Slot) -> u64) -> Result<Visit, Blocked> {
        if self.plan == Plan::Scan {
            self.staying.add(record.parsed.bytes.len(), record.parsed.record.due());
            return Ok(Visit::Over);
        }
        self.move_to(Destination { tier: self.tier, stream: self.survivors_stream() }, record, heat)
    }

    #[inline]
    fn move_to(
        &mut self,
        to: Destination,
        record: &Visited<'_>,
        heat: impl Fn(Slot) -> u64,
    ) -> Result<Visit, Blocked> {
        let size = record.parsed.bytes.len();
        let lane = self.room_for(to, size)?;
        let moved = record.hazard.move_record(record.place, record.parsed, lane, heat);
        self.moved_bytes += size;
        if moved.is_ok() {
            self.moved_out_bytes += size;
        }
        Visit::after(moved)
    }
}
