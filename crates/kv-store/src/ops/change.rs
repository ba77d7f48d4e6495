//! What every write does: lock the key's bucket, look at its entry, decide, and commit.

use super::miss_timer::stop_timing;
use super::{Declined, Outcome};
use crate::clean::Effort;
use crate::commit::{Failure, Lineage, LockedBucket, SlotAccess};
use crate::error::{MAX_ATTEMPTS, Raced};
use crate::log::{Attributes, Draft, Form, Payload};
use crate::lookup::{Found, Key, Manifest};
use crate::{Counter, Error, FlushState, Item, Store, Writer};

/// A key's state under its bucket's lock. A cleaner may still move or evict it.
#[derive(Clone, Copy)]
pub(super) struct Entry<'e, 'a> {
    pub writer: &'e Writer<'a>,
    pub bucket: &'e LockedBucket<'e, 'a>,
    pub key: &'e Key<'e>,
    flush: FlushState,
    /// What the index has, even if it has expired.
    pub found: Option<Found<'a>>,
    /// Present if what was found is a head.
    pub manifest: Option<Manifest>,
    /// Whether a read would return it.
    counts: bool,
}

/// Ends an attempt that has changed nothing.
pub(super) enum Abort {
    Declined(Declined),
    Failed(Failure),
}

impl From<Declined> for Abort {
    fn from(declined: Declined) -> Self {
        Self::Declined(declined)
    }
}

impl<T: Into<Failure>> From<T> for Abort {
    fn from(cause: T) -> Self {
        Self::Failed(cause.into())
    }
}

impl<'a> Writer<'a> {
    /// Runs `attempt` on the key's entry, until it has succeeded or declined.
    #[inline(always)]
    pub(super) fn change<T>(
        &self,
        key: &Key<'_>,
        mut attempt: impl FnMut(&Entry<'_, 'a>) -> Result<T, Abort>,
    ) -> Outcome<T> {
        self.commit.admit()?;
        let (mut retries, mut effort) = (0, None::<Effort>);
        loop {
            let bucket = self.commit.lock_bucket(key.address.bucket)?;
            bucket.set_last_resort(effort.as_ref().is_some_and(Effort::has_failed));
            let failure = match self.entry(&bucket, key) {
                Ok(entry) => match attempt(&entry) {
                    Ok(done) => return Ok(Ok(done)),
                    Err(Abort::Declined(declined)) => return Ok(Err(declined)),
                    Err(Abort::Failed(failure)) => failure,
                },
                Err(failure) => failure,
            };
            drop(bucket);
            match failure {
                Failure::Retry if retries < MAX_ATTEMPTS => retries += 1,
                Failure::Retry => return Err(Error::Contended),
                Failure::NoRoom(tier) => self.make_room(tier, &mut effort)?,
                Failure::Error(error) => return Err(error),
            }
        }
    }

    #[inline(always)]
    fn entry<'e>(
        &'e self,
        bucket: &'e LockedBucket<'e, 'a>,
        key: &'e Key<'e>,
    ) -> Result<Entry<'e, 'a>, Failure> {
        let (store, flush) = (self.store(), self.commit.settle_flush()?);
        let found = bucket.find(key)?;
        let (mut manifest, mut counts) = (None, false);
        if let Some(found) = found {
            counts = store.gone(&found.record, flush).is_none();
            if found.record.form() == Form::Head {
                counts &= manifest.insert(store.manifest(found, key.hash)?).intact;
            }
        }
        Ok(Entry { writer: self, bucket, key, flush, found, manifest, counts })
    }
}

impl<'a> Entry<'_, 'a> {
    #[inline(always)]
    pub fn store(&self) -> &'a Store {
        self.writer.store()
    }

    /// What a read would return.
    #[inline(always)]
    pub fn item(&self) -> Option<Item> {
        let found = self.found.as_ref().filter(|_| self.counts)?;
        Some(found.item(self.manifest.map_or(found.record.value_len(), |manifest| manifest.len)))
    }

    /// The item, provided that it has the expected token.
    #[inline(always)]
    pub fn expecting(&self, cas: Option<u64>) -> Result<Item, Declined> {
        let item = self.item().ok_or(Declined::NotFound)?;
        if cas.is_none_or(|cas| cas == item.cas) { Ok(item) } else { Err(Declined::Changed) }
    }

    #[inline(always)]
    pub fn issue_cas(&self) -> Result<u64, Error> {
        self.bucket.issue_cas(self.flush)
    }

    /// Counts a read towards the item's hotness.
    #[inline(always)]
    pub fn warm(&self) {
        if let Some(found) = &self.found {
            found.place.warm();
        }
    }

    /// Stores a value that fits in one record.
    #[inline(always)]
    pub fn put(&self, value: Payload<'_>, attributes: Attributes) -> Result<(), Failure> {
        if self.store().has_passed(attributes.expires) {
            return self.remove();
        }
        self.commit(Form::Whole, value, attributes, value.bytes().len())?;
        self.remove_old_chunks();
        Ok(())
    }

    /// Gives the key a new record. `item_len` is the length of its whole value. The chunks of the
    /// old record stay.
    #[inline(always)]
    pub fn commit(
        &self,
        form: Form,
        value: Payload<'_>,
        attributes: Attributes,
        item_len: usize,
    ) -> Result<(), Failure> {
        let (store, key) = (self.store(), self.key);
        let draft = Draft { key: key.bytes, key_hash: key.hash, form, value, attributes };
        let to = store.log.destination_of_item(item_len, key.hash);
        let Some(old) = &self.found else {
            self.bucket.insert(key.address, &draft, item_len, to)?;
            if let Some(stopwatch) = store.stopwatch(key.hash) {
                stop_timing(stopwatch, key.hash, self.writer.counters());
            }
            return Ok(());
        };
        let lineage = match self.counts {
            true if old.record.cas == attributes.cas => Lineage::SameValue,
            true => Lineage::NewValue,
            false => Lineage::NewItem,
        };
        self.bucket.replace(old, lineage, &draft, item_len, to)
    }

    /// Removes whatever the index has for the key.
    #[inline(always)]
    pub fn remove(&self) -> Result<(), Failure> {
        if let Some(found) = &self.found {
            self.bucket.remove(found, self.key.hash)?;
            self.remove_old_chunks();
        }
        Ok(())
    }

    #[inline(always)]
    pub fn remove_old_chunks(&self) {
        if let Some(manifest) = self.manifest {
            self.bucket.remove_chunks(&manifest);
        }
    }

    /// The same entry, found anew. Writing chunks may have replaced the table that it was in.
    pub fn found_again(&self) -> Result<Self, Failure> {
        Ok(Self { found: self.bucket.find(self.key)?, ..*self })
    }

    /// Copies the value of the entry's own record. A damaged item is removed.
    #[inline(always)]
    pub fn old_value<'o>(&self, room: &'o mut [u8]) -> Result<&'o [u8], Failure> {
        let found = self.found.as_ref().ok_or(Raced)?;
        let value = &mut room[..found.record.value_len()];
        if self.store().copy_value(found, self.key.hash, value, true)? {
            Ok(value)
        } else {
            Err(self.discard_damaged())
        }
    }

    #[cold]
    pub fn discard_damaged(self) -> Failure {
        self.writer.counters().count(Counter::DamageFound);
        // If this fails, the next attempt finds the damage again.
        let _ = self.found_again().and_then(|entry| entry.remove());
        Failure::Retry
    }
}
