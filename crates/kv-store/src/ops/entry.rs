//! What every write does: lock the bucket, look at the entry, and commit with one store.

use kv_heap::Guard;

use super::{Declined, FlushState, Manifest, Outcome};
use crate::crash::{self, Point};
use crate::error::{MAX_ATTEMPTS, Raced};
use crate::index::{BucketId, Slot};
use crate::log::{Draft, Form, Stream};
use crate::lookup::{Found, Key};
use crate::{Counter, Error, Item, Writer};

/// A key's state under its bucket's lock. A cleaner may still move or evict it.
pub(super) struct Entry<'e> {
    pub key: &'e Key<'e>,
    pub flush: FlushState,
    /// What the index has, even if it has expired.
    pub found: Option<Found<'e>>,
    pub manifest: Option<Manifest>,
    /// What a read would return.
    pub item: Option<Item>,
}

/// Ends an attempt that has changed nothing.
pub(super) enum Abort {
    Retry,
    Declined(Declined),
    Failed(Error),
}

impl From<Raced> for Abort {
    fn from(_: Raced) -> Self {
        Self::Retry
    }
}

impl From<Declined> for Abort {
    fn from(declined: Declined) -> Self {
        Self::Declined(declined)
    }
}

impl From<Error> for Abort {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Entry<'_> {
    /// The item, provided that it has the expected token.
    #[inline]
    pub fn expecting(&self, cas: Option<u64>) -> Result<Item, Declined> {
        let item = self.item.ok_or(Declined::NotFound)?;
        if cas.is_none_or(|cas| cas == item.cas) { Ok(item) } else { Err(Declined::Changed) }
    }
}

impl<'a> Writer<'a> {
    #[inline(always)]
    pub(super) fn change<T>(
        &self,
        key: &Key<'_>,
        mut attempt: impl FnMut(&Entry<'_>) -> Result<T, Abort>,
    ) -> Outcome<T> {
        let store = self.store;
        store.index.prefetch_for_write(key.address);
        self.admit()?;
        let _guard = self.lock_bucket(key.address.bucket)?;
        for _ in 0..MAX_ATTEMPTS {
            let flush = store.settle_flush()?;
            let Ok(found) = store.find(key) else { continue };
            let mut entry = Entry { key, flush, found, manifest: None, item: None };
            if let Some(found) = &found {
                let Ok((item, manifest)) = store.describe(found, key.hash) else { continue };
                let counts = store.gone(&found.record, flush).is_none()
                    && manifest.is_none_or(|manifest| manifest.intact);
                (entry.item, entry.manifest) = (counts.then_some(item), manifest);
            } else {
                store.persist_evictions(key.address.bucket);
            }
            match attempt(&entry) {
                Ok(done) => return Ok(Ok(done)),
                Err(Abort::Declined(declined)) => return Ok(Err(declined)),
                Err(Abort::Failed(error)) => return Err(error),
                Err(Abort::Retry) => {}
            }
        }
        Err(Error::Contended)
    }

    #[inline(always)]
    pub(crate) fn lock_bucket(&self, bucket: BucketId) -> Result<Guard<'a>, Error> {
        let guard = self.wait_for(self.store.index.lock(bucket))?;
        self.store.ensure_writable()?;
        if guard.inherited() {
            self.recover_bucket(bucket);
        }
        crash::at(Point::BucketLocked);
        Ok(guard)
    }

    #[inline]
    pub(super) fn issue_cas(&self, entry: &Entry<'_>) -> Result<u64, Error> {
        self.store.issue_cas(entry.key.address.bucket, entry.flush)
    }

    /// Makes the draft the entry's record. Chunks of the old one are left to the caller.
    #[inline(always)]
    pub(super) fn commit(&self, entry: &Entry<'_>, draft: &Draft<'_>) -> Result<(), Abort> {
        let Some(old) = &entry.found else { return Ok(self.insert(draft)?) };
        let (store, size) = (self.store, draft.size());
        let mut lane = self.reserve(draft.tier, Stream::Young, size)?;
        let _note = self.note(draft.key.hash, draft.item_bytes())?;
        let offset = lane.append(draft);
        let same_item = entry.item.is_some_and(|item| item.cas == draft.attributes.cas);
        let successor = |slot: Slot| match entry.item {
            Some(_) if same_item => slot.moved_to(offset),
            Some(_) => slot.moved_to(offset).unfetched(),
            None => Slot::new(slot.pattern(), offset),
        };
        if !store.supersede(old.place, old.record.size(), successor) {
            store.add_dead(offset, size);
            return Err(Abort::Retry);
        }
        crash::at(Point::Committed);
        self.counters.add(Counter::Bytes, size as i64 - old.record.size() as i64);
        if entry.item.is_none() {
            self.counters.count(Counter::Reclaimed);
        }
        Ok(())
    }

    /// Adds an entry for a key that has none.
    #[inline(always)]
    pub(super) fn insert(&self, draft: &Draft<'_>) -> Result<(), Error> {
        let (store, address) = (self.store, draft.key.address);
        let vacancy = self.vacancy(address)?;
        crash::at(Point::VacancyChosen);
        let mut lane = self.reserve(draft.tier, Stream::Young, draft.size())?;
        let is_chunk = draft.form == Form::Chunk;
        let _note = if is_chunk { None } else { self.note(draft.key.hash, draft.item_bytes())? };
        store.occupy(vacancy, &mut lane, draft, self.counters);
        Ok(())
    }

    /// Removes whatever the index has for the key. Fails if a cleaner was faster.
    #[inline(always)]
    pub(super) fn remove(&self, entry: &Entry<'_>) -> Result<(), Abort> {
        let Some(found) = &entry.found else { return Ok(()) };
        let bucket = entry.key.address.bucket;
        let _note = self.note(entry.key.hash, 0)?;
        if !self.store.vacate(bucket, found, self.counters) {
            return Err(Abort::Retry);
        }
        entry.manifest.inspect(|manifest| self.remove_chunks(manifest));
        Ok(())
    }

    /// Copies the value of the entry's own record. A damaged item is removed.
    #[inline]
    pub(super) fn old_value<'o>(
        &self,
        entry: &Entry<'_>,
        room: &'o mut [u8],
    ) -> Result<&'o [u8], Abort> {
        let found = entry.found.as_ref().ok_or(Abort::Retry)?;
        let value = &mut room[..found.record.value_len()];
        match self.store.copy_value(found, entry.key.hash, value, true)? {
            true => Ok(value),
            false => Err(self.discard_damaged(entry)),
        }
    }

    #[cold]
    pub(super) fn discard_damaged(&self, entry: &Entry<'_>) -> Abort {
        self.counters.count(Counter::DamageFound);
        // Writing chunks may have replaced the table that the entry was found in.
        if let Ok(found) = self.store.find(entry.key) {
            let _ = self.remove(&Entry { found, ..*entry });
        }
        Abort::Retry
    }

    #[inline]
    pub(crate) fn count_removal(&self, bucket: BucketId, slot: Slot, record_bytes: usize) {
        self.store.count_removal(bucket, slot, record_bytes, self.counters);
    }
}
