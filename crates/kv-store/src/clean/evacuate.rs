//! What happens to each record of a victim.
//!
//! Eviction is S3-FIFO. A young record that was read moves to the main queue, where it pays one unit
//! of heat for each further lap. Unlike S3-FIFO, both queues leave ghosts: an item that has proved
//! itself once and comes back soon need not do so again.

use super::Parsed;
use super::pass::{Blocked, Pass};
use super::policy::Plan;
use crate::crash::{self, Point};
use crate::index::{BucketId, Place, Slot};
use crate::log::{Extent, Form, Record, Stream};
use crate::lookup::{Found, settled};
use crate::ops::{ChunkName, Manifest};
use crate::{Counter, Error, Tier};

/// The item whose fate a record shares: itself, or a chunk's head.
struct Holder<'p> {
    place: Place<'p>,
    record: Record,
    key_hash: u64,
    manifest: Option<Manifest>,
}

enum Kinship<'p> {
    Head(Holder<'p>),
    /// Its value may still be being written.
    Pending,
    Orphan,
}

impl<'p> Pass<'_, 'p> {
    /// False if it stopped at a damaged record.
    pub fn evacuate(&mut self, extent: Extent) -> Result<bool, Blocked> {
        let (writer, store) = (self.writer, self.writer.store);
        let start = store.start_of(self.victim.id);
        let mut scratch = writer.batch.try_borrow_mut().map_err(|_| Error::Damaged)?;
        let (records, seat, victim) = (start..start + extent.fill, self.seat, self.victim.id);
        if self.plan != Plan::Scan {
            store.skim(records.clone(), &mut scratch, |parsed| {
                let _hazard = store.announce(seat, parsed.address.bucket);
                self.visit(parsed)
            })?;
            // Damage could have hidden a live record from the skim, but then its bytes are missing here.
            if store.dead_in(victim) + self.moved_out_bytes == extent.fill {
                return Ok(true);
            }
        }
        let damage = store.walk(records, &mut scratch, |parsed| {
            let _hazard = store.announce(seat, parsed.address.bucket);
            self.visit(parsed)
        })?;
        Ok(damage.is_none())
    }

    /// Needs a hazard on the record's bucket.
    pub fn visit(&mut self, parsed: &Parsed<'_>) -> Result<(), Blocked> {
        let (store, bucket) = (self.writer.store, parsed.address.bucket);
        let Some(place) = settled(|| store.locate(parsed.address, parsed.record.offset))? else {
            return Ok(());
        };
        let holder = match parsed.chunk_name() {
            None => self.own_holder(parsed, place)?,
            Some(name) => match self.kinship(&name, bucket)? {
                Kinship::Head(holder) => holder,
                Kinship::Pending => {
                    // It may turn out an orphan, so a scan must come back.
                    self.staying.add(0, store.now());
                    return self.keep(parsed, place, |slot| slot);
                }
                Kinship::Orphan => {
                    store.persist_bucket(bucket);
                    self.writer.remove_chunk(&name);
                    return Ok(());
                }
            },
        };
        let young = self.extent.is_some_and(|extent| extent.stream != Stream::Main);
        let flush = store.flush_state();
        if store.gone(&holder.record, flush).is_some() {
            if flush.era() != self.era {
                store.persist(&store.header.flush);
            }
            // Outside the victim, a newer value may come to lie at the head's very offset. Dropping
            // that would be an eviction, so a store leaves the head to its own segment's scan.
            let home = store.segment_of(holder.record.offset);
            if home != self.victim.id && !store.evicts() {
                store.segment(home).mark_due();
                return self.keep(parsed, place, |slot| slot);
            }
            self.drop_item(bucket, &holder, false, [Counter::Reclaimed, Counter::ExpiredUnfetched]);
        } else if matches!(self.plan, Plan::Scan | Plan::Compact) {
            return self.keep(parsed, place, |slot| slot);
        } else if self.plan == Plan::Evict && holder.place.slot.heat() > 0 {
            let cooled = |slot: Slot| if young { 0 } else { slot.heat().saturating_sub(1) };
            return self.keep(parsed, place, |slot| slot.with_heat(cooled(slot)));
        } else if self.demotes {
            let stream = if young { Stream::Probation } else { Stream::Main };
            self.writer
                .counters
                .add(Counter::Demotions, (parsed.record.form() != Form::Chunk).into());
            return self.move_to((Tier::Slow, stream), parsed, place, |slot| slot.with_heat(0));
        } else {
            let _note = self.writer.note(holder.key_hash, 0)?;
            self.drop_item(bucket, &holder, true, [Counter::Evictions, Counter::EvictedUnfetched]);
        }
        if parsed.record.form() != Form::Whole {
            return self.finish_dropping(parsed);
        }
        Ok(())
    }

    /// A writer may have amended the head just before we dropped it, and so kept the chunks.
    fn finish_dropping(&mut self, parsed: &Parsed<'_>) -> Result<(), Blocked> {
        let store = self.writer.store;
        let Some(name) = parsed.chunk_name() else { return Ok(()) };
        match settled(|| store.locate(parsed.address, parsed.record.offset))? {
            Some(place) if settled(|| store.head_of(&name))?.is_some() => {
                self.keep(parsed, place, |slot| slot)
            }
            Some(_) => {
                store.persist_bucket(parsed.address.bucket);
                self.writer.remove_chunk(&name);
                Ok(())
            }
            None => Ok(()),
        }
    }

    #[inline]
    fn own_holder(&self, parsed: &Parsed<'_>, place: Place<'p>) -> Result<Holder<'p>, Error> {
        let (store, record) = (self.writer.store, parsed.record);
        let read = || {
            let snapshot = store.header.epoch.snapshot();
            store.manifest(Found { place, record, snapshot }, parsed.key_hash)
        };
        let manifest = (record.form() == Form::Head).then(|| settled(read)).transpose()?;
        Ok(Holder { place, record, key_hash: parsed.key_hash, manifest })
    }

    fn kinship(&self, name: &ChunkName, bucket: BucketId) -> Result<Kinship<'p>, Error> {
        let store = self.writer.store;
        let head = || {
            let head = settled(|| store.head_of(name))?;
            Ok(head.map(|(Found { place, record, .. }, manifest)| {
                Kinship::Head(Holder {
                    place,
                    record,
                    key_hash: manifest.key_hash,
                    manifest: Some(manifest),
                })
            }))
        };
        if let Some(head) = head()? {
            return Ok(head);
        }
        match store.index.lock(bucket).holder() {
            Some(owner) if !store.liveness.is_dead(owner) => Ok(Kinship::Pending),
            // Its writer has finished, but perhaps only just now.
            _ => head().map(|head| head.unwrap_or(Kinship::Orphan)),
        }
    }

    #[inline]
    fn keep(
        &mut self,
        parsed: &Parsed<'_>,
        place: Place<'_>,
        cool: impl Fn(Slot) -> Slot,
    ) -> Result<(), Blocked> {
        if self.plan == Plan::Scan {
            self.staying.add(parsed.bytes.len(), parsed.record.expires());
            return Ok(());
        }
        self.move_to((self.tier, self.destination()), parsed, place, cool)
    }

    #[inline]
    fn move_to(
        &mut self,
        (tier, stream): (Tier, Stream),
        parsed: &Parsed<'_>,
        place: Place<'_>,
        cool: impl Fn(Slot) -> Slot,
    ) -> Result<(), Blocked> {
        let (store, size) = (self.writer.store, parsed.bytes.len());
        let lane = self.room_for(tier, stream, size)?;
        let offset = lane.offset();
        store.heap.write(offset, parsed.bytes);
        lane.advance(size, parsed.record.expires());
        crash::at(Point::SurvivorCopied);
        let moved = store.swap(place, |slot| cool(slot).moved_to(offset));
        crash::at(Point::SurvivorMoved);
        match moved {
            true => self.moved_out_bytes += size,
            false => store.add_dead(offset, size),
        }
        self.moved_bytes += size;
        Ok(())
    }

    #[inline]
    fn drop_item(
        &mut self,
        bucket: BucketId,
        holder: &Holder<'_>,
        ghost: bool,
        [all, unfetched]: [Counter; 2],
    ) {
        let (writer, size) = (self.writer, holder.record.size());
        let clock = self.ghost_clock.wrapping_add(self.ghosts_made);
        // Only this very record: without the lock, the slot may hold a newer value by now.
        if !writer
            .store
            .swap(holder.place, |slot| if ghost { slot.into_ghost(clock) } else { Slot::EMPTY })
        {
            return;
        }
        crash::at(Point::HeadEvicted);
        writer.store.add_dead(holder.record.offset, size);
        writer.count_removal(bucket, holder.place.slot, size);
        writer.counters.count(all);
        writer.counters.add(unfetched, (!holder.place.slot.fetched()).into());
        self.ghosts_made += u64::from(ghost);
        holder.manifest.inspect(|manifest| writer.remove_chunks(manifest));
    }
}
