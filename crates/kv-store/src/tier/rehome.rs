//! Moving items to the tier in which they belong.
//!
//! Unlike cleaning, this has no claim on the segment that it moves from. It takes the bucket's lock
//! instead, so that no newer value can come to lie where the one in hand was.

use super::Tier;
use crate::clean::Parsed;
use crate::index::{BucketId, Kind, Place};
use crate::log::{Form, Stream};
use crate::lookup::{Found, settled};
use crate::{Counter, Error, Writer};

impl Writer<'_> {
    /// By hotness, it brings the bucket's hot items up. Otherwise it moves items by their size, for
    /// as long as that evicts nothing. A bucket that is busy is left as it is.
    pub fn rehome(&self, bucket: BucketId) -> Result<(), Error> {
        let (store, by_hotness) = (self.store, self.store.demotes());
        let live = || store.index.entries(bucket);
        let is_slow = |place: &Place<'_>| store.tier_at(place.slot.offset()) == Tier::Slow;
        // A chunk has no heat of its own, and its head may be in the other tier.
        let has_slow_chunks =
            live().any(|place| place.slot.kind() == Kind::Chunk && is_slow(&place));
        let candidates = || {
            live().filter(|place| {
                place.slot.kind() == Kind::Item
                    && (!by_hotness || place.slot.is_hot() && (has_slow_chunks || is_slow(place)))
            })
        };
        let Some(_guard) = candidates().next().and_then(|_| self.try_bucket(bucket)) else {
            return Ok(());
        };
        store.ensure_writable()?;
        let mut scratch = self.assembly.try_borrow_mut().map_err(|_| Error::Damaged)?;
        candidates().try_for_each(|place| {
            self.rehome_item(Place::load(place.word), by_hotness, &mut scratch)
        })
    }

    fn rehome_item(
        &self,
        place: Place<'_>,
        by_hotness: bool,
        scratch: &mut [u8],
    ) -> Result<(), Error> {
        let store = self.store;
        let Some((found, parsed)) = self.copy_of(place, scratch) else { return Ok(()) };
        let Ok((item, manifest)) = store.describe(&found, parsed.key_hash) else { return Ok(()) };
        let tier = if by_hotness { Tier::Fast } else { store.tier_for(item.len, parsed.key_hash) };
        if store.gone(&found.record, store.flush_state()).is_some()
            || !by_hotness && store.free_segments(tier) <= store.free_target(tier)
        {
            return Ok(());
        }
        let stream = if place.slot.fetched() { Stream::Main } else { Stream::Probation };
        self.relocate(found.place, &parsed, tier, stream)?;
        let Some(manifest) = manifest else { return Ok(()) };
        for number in 0..store.chunk_count(&manifest) {
            let name = manifest.chunk(number);
            let chunk = settled(|| store.find(&store.chunk_key(&name)))?;
            let misplaced = chunk.filter(|chunk| store.tier_at(chunk.record.offset) != tier);
            if let Some((chunk, parsed)) =
                misplaced.and_then(|chunk| self.copy_of(Place::load(chunk.place.word), scratch))
            {
                self.relocate(chunk.place, &parsed, tier, stream)?;
            }
        }
        Ok(())
    }

    /// `None` if a cleaner was at the record meanwhile, or it is damaged.
    fn copy_of<'p, 'b>(
        &self,
        place: Place<'p>,
        scratch: &'b mut [u8],
    ) -> Option<(Found<'p>, Parsed<'b>)> {
        let (store, snapshot) = (self.store, self.store.header.epoch.snapshot());
        let place = Some(Place::load(place.word)).filter(|place| place.slot.is_live())?;
        let parsed = store.load(place.slot.offset(), scratch)?;
        store.confirm(snapshot, place.slot.offset()).ok()?;
        (parsed.address.pattern == place.slot.pattern())
            .then_some((Found { place, record: parsed.record, snapshot }, parsed))
    }

    fn relocate(
        &self,
        place: Place<'_>,
        parsed: &Parsed<'_>,
        tier: Tier,
        stream: Stream,
    ) -> Result<(), Error> {
        let (store, size) = (self.store, parsed.bytes.len());
        if store.tier_at(parsed.record.offset) == tier {
            return Ok(());
        }
        let mut lane = self.reserve(tier, stream, size)?;
        let offset = lane.offset();
        store.heap.write(offset, parsed.bytes);
        lane.advance(size, parsed.record.expires());
        if !store.supersede(place, size, |slot| slot.moved_to(offset)) {
            store.add_dead(offset, size);
        } else if parsed.record.form() != Form::Chunk {
            self.counters.count(if tier == Tier::Fast {
                Counter::Promotions
            } else {
                Counter::Demotions
            });
        }
        Ok(())
    }
}
