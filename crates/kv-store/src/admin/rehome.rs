//! Moving items to the tier in which they belong.
//!
//! Unlike cleaning, this has no claim on the segment that it moves from. It takes the bucket's lock
//! instead, so that no newer value can come to lie where the one in hand was.

use crate::commit::{LockedBucket, Obstacle};
use crate::index::{BucketId, Kind, Place};
use crate::log::{Destination, Form, Stream};
use crate::lookup::{Found, Parsed};
use crate::ops::{Abort, Manner};
use crate::{Counter, Error, Tier, Writer};

impl Writer<'_> {
    /// By hotness, it brings the bucket's hot items up. Otherwise it moves items by their size, for
    /// as long as that evicts nothing. A bucket that is busy is left as it is.
    pub fn rehome(&self, bucket: BucketId) -> Result<(), Error> {
        let (store, by_hotness) = (self.store(), self.store().log.demotes());
        let live = || store.index.entries(bucket);
        let is_slow = |place: &Place<'_>| store.log.is_slow(place.slot.offset());
        // A chunk has no heat of its own, and its head may be in the other tier.
        let has_slow_chunks =
            live().any(|place| place.slot.kind() == Kind::Chunk && is_slow(&place));
        let candidates = || {
            live().filter(|place| {
                place.slot.kind() == Kind::Item
                    && (!by_hotness || place.slot.is_hot() && (has_slow_chunks || is_slow(place)))
            })
        };
        if candidates().next().is_none() || !store.index.lock(bucket).is_idle() {
            return Ok(());
        }
        let mut scratch = self.retries.assembly.try_borrow_mut().map_err(|_| Error::Damaged)?;
        // What has been moved stays, so each attempt goes on from the last.
        let outcome = self.with_bucket(bucket, Manner::BRIEF, |locked| {
            candidates()
                .try_for_each(|place| self.rehome_item(locked, place, by_hotness, &mut scratch))
        });
        match outcome {
            Err(Error::Contended | Error::LockTimeout(_)) => Ok(()),
            other => other.map(drop),
        }
    }

    fn rehome_item(
        &self,
        bucket: &LockedBucket<'_>,
        place: Place<'_>,
        by_hotness: bool,
        scratch: &mut [u8],
    ) -> Result<(), Abort> {
        let store = self.store();
        let Some((found, parsed)) = self.copy_of(place, scratch) else { return Ok(()) };
        let Ok((item, manifest)) = store.describe(&found, parsed.key_hash) else { return Ok(()) };
        let tier = if by_hotness {
            Tier::Fast
        } else {
            store.log.destination_of_item(item.len, parsed.key_hash).tier
        };
        if store.gone(&found.record, store.flush_state()).is_some()
            || !by_hotness && !store.log.has_room_for(tier, item.len)
        {
            return Ok(());
        }
        let stream = if place.slot.fetched() { Stream::Main } else { Stream::Probation };
        let to = Destination { tier, stream };
        self.relocate(bucket, found.place, &parsed, to)?;
        let Some(manifest) = manifest else { return Ok(()) };
        for number in 0..store.chunk_count(&manifest) {
            let name = manifest.chunk(number);
            let chunk = store.find(&store.chunk_key(&name))?;
            let misplaced = chunk.filter(|chunk| store.log.tier_at(chunk.record.offset) != tier);
            if let Some((chunk, parsed)) =
                misplaced.and_then(|chunk| self.copy_of(Place::load(chunk.place.word), scratch))
            {
                self.relocate(bucket, chunk.place, &parsed, to)?;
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
        let (store, snapshot) = (self.store(), self.store().log.snapshot());
        let place = Some(Place::load(place.word)).filter(|place| place.slot.is_live())?;
        let parsed = store.load(place.slot.offset(), scratch)?;
        store.log.confirm(snapshot, place.slot.offset()).ok()?;
        (parsed.address.pattern == place.slot.pattern())
            .then_some((Found { place, record: parsed.record, snapshot }, parsed))
    }

    fn relocate(
        &self,
        bucket: &LockedBucket<'_>,
        place: Place<'_>,
        parsed: &Parsed<'_>,
        to: Destination,
    ) -> Result<(), Obstacle> {
        if self.store().log.tier_at(parsed.record.offset) == to.tier {
            return Ok(());
        }
        bucket.relocate(place, parsed, to)?;
        if parsed.record.form() != Form::Chunk {
            let is_up = to.tier == Tier::Fast;
            self.counters().count(if is_up { Counter::Promotions } else { Counter::Demotions });
        }
        Ok(())
    }
}
