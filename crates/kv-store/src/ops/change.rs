//! What every write does: lock the key's bucket, look at its entry, decide, and commit.
//!
//! An operation is one *attempt*, which never waits. Nearly always the first one succeeds, and so it
//! is compiled into the caller. Otherwise `retry.rs` clears the way and runs the same attempt again.
//! Debug builds do not force that, since the tests' many callers would take minutes to compile.
//!
//! A set goes on from [`Entry::put`] to [`LockedBucket::replace`] or [`LockedBucket::insert`].

use kv_heap::rarely;

use super::miss_timer::stop_timing;
use super::retry::{Abort, Manner};
use super::{Declined, Outcome};
use crate::commit::{Lineage, LockedBucket, Obstacle, SlotAccess};
use crate::log::{Attributes, Draft, Form, Payload};
use crate::lookup::{FirstMatch, Found, Key, Manifest};
use crate::{Counter, FlushState, Item, Retries, Store, Writer};

/// A key's state under its bucket's lock. A cleaner may still move or evict it.
pub(super) struct Entry<'e, 'a> {
    pub bucket: &'e LockedBucket<'a>,
    pub key: Key<'e>,
    /// Read after the lookup, since a flush may be why a cleaner has removed the entry.
    pub flush: FlushState,
    /// What the index has, even if it has expired.
    pub found: Option<Found<'a>>,
    /// Present if what was found is a head.
    pub manifest: Option<Manifest>,
    /// Whether a read would return it.
    counts: bool,
}

impl<'a, R: Retries<'a>> Writer<'a, R> {
    /// Runs `attempt` on the key's entry, until it has succeeded or declined.
    #[inline(always)]
    pub(super) fn change<T>(
        &self,
        key: Key<'_>,
        attempt: impl FnMut(&Entry<'_, 'a>) -> Result<T, Abort>,
    ) -> Outcome<T> {
        self.change_in(Manner::BRIEF, key, attempt)
    }

    #[inline(always)]
    pub(super) fn change_in<T>(
        &self,
        manner: Manner,
        key: Key<'_>,
        mut attempt: impl FnMut(&Entry<'_, 'a>) -> Result<T, Abort>,
    ) -> Outcome<T> {
        if self.commit.is_admitted_at_once()
            && let Some(bucket) = self.commit.lock_bucket_at_once(key.address.bucket)
        {
            let (store, snapshot) = (self.store(), self.store().log.snapshot());
            let usual_flush = || {
                let flush = store.flush_state();
                (flush.pending().is_none() && store.log.is_still(snapshot)).then_some(flush)
            };
            // The compiler makes a copy of the attempt for each, and leaves out what cannot happen.
            let result = match store.find_first(&key, snapshot) {
                FirstMatch::Found(found, _) if found.record.form() == Form::Whole => {
                    let (bucket, record, found) = (&bucket, found.record, Some(found));
                    let entry =
                        |flush, counts| Entry { bucket, key, flush, found, manifest: None, counts };
                    match usual_flush() {
                        Some(flush) if store.expiry_if_counting(&record, flush).is_some() => {
                            attempt(&entry(flush, true))
                        }
                        Some(flush) => {
                            rarely();
                            attempt(&entry(flush, false))
                        }
                        None => Err(Obstacle::Raced.into()),
                    }
                }
                FirstMatch::Absent => match usual_flush() {
                    Some(flush) => attempt(&Entry::new(&bucket, key, flush, None, None)),
                    None => Err(Obstacle::Raced.into()),
                },
                // The value has chunks, or another key has the same tag.
                _ => Err(Obstacle::Raced.into()),
            };
            match result {
                Ok(done) => {
                    drop(bucket);
                    return Ok(Ok(done));
                }
                Err(Abort::Declined(declined)) if bucket.is_held() => return Ok(Err(declined)),
                Err(_) => rarely(),
            }
        }
        self.retrying()?.change_patiently(key, manner, attempt)
    }
}

impl<'a> Writer<'a> {
    /// The same for any entry, whatever is in the way.
    #[cold]
    #[inline(never)]
    pub(super) fn change_patiently<T>(
        &self,
        key: Key<'_>,
        manner: Manner,
        mut attempt: impl FnMut(&Entry<'_, 'a>) -> Result<T, Abort>,
    ) -> Outcome<T> {
        self.commit.admit(manner.adds)?;
        self.retries.has_written.set(true);
        self.with_bucket(key.address.bucket, manner, |bucket| {
            let entry = Entry::of_any_kind(bucket, key)?;
            let result = attempt(&entry);
            if let Err(Abort::DamagedItem) = result {
                entry.remove()?;
                self.counters().count(Counter::DamageFound);
            }
            result
        })
    }
}

impl<'e, 'a> Entry<'e, 'a> {
    fn of_any_kind(bucket: &'e LockedBucket<'a>, key: Key<'e>) -> Result<Self, Abort> {
        let (store, found) = (bucket.store(), bucket.store().find(&key)?);
        let flush = bucket.committer().settle_flush()?;
        let head = found.filter(|found| found.record.form() == Form::Head);
        let manifest = head.map(|head| store.manifest(head, key.hash)).transpose()?;
        Ok(Self::new(bucket, key, flush, found, manifest))
    }

    #[inline(always)]
    fn new(
        bucket: &'e LockedBucket<'a>,
        key: Key<'e>,
        flush: FlushState,
        found: Option<Found<'a>>,
        manifest: Option<Manifest>,
    ) -> Self {
        let counts = match &found {
            Some(found) => {
                bucket.store().gone(&found.record, flush).is_none()
                    && manifest.is_none_or(|manifest| manifest.intact)
            }
            None => {
                bucket.rely_on_absence();
                false
            }
        };
        Self { bucket, key, flush, found, manifest, counts }
    }

    #[inline(always)]
    pub fn store(&self) -> &'a Store {
        self.bucket.store()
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
    pub fn issue_cas(&self) -> Result<u64, Obstacle> {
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
    pub fn put(&self, value: Payload<'_>, attributes: Attributes) -> Result<(), Obstacle> {
        if self.store().has_passed(attributes.expires) {
            return self.put_expired();
        }
        self.commit(Form::Whole, value, attributes, value.bytes().len())?;
        self.remove_old_chunks();
        Ok(())
    }

    /// For a value that has expired already. The caller is told its token, so no other may get that.
    #[inline(always)]
    pub fn put_expired(&self) -> Result<(), Obstacle> {
        if self.found.is_some() { self.remove() } else { self.bucket.keep_tokens() }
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
    ) -> Result<(), Obstacle> {
        let (store, key) = (self.store(), self.key);
        let due = attributes.expires;
        let draft = Draft { key: key.bytes, key_hash: key.hash, form, value, attributes, due };
        let to = self.bucket.committer().destination_of_item(item_len, key.hash);
        let Some(old) = &self.found else {
            self.bucket.insert(key.address, &draft, item_len, to)?;
            if let Some(stopwatch) = store.stopwatch(key.hash) {
                stop_timing(stopwatch, key.hash, self.bucket.committer().counters());
            }
            return Ok(());
        };
        let lineage = match self.counts {
            true if old.record.cas == attributes.cas => Lineage::SameValue,
            true => Lineage::NewValue,
            // It has the heat that the key's ghost has earned.
            false if old.record.is_placeholder() => Lineage::NewValue,
            false => Lineage::NewItem,
        };
        self.bucket.replace(old, lineage, &draft, item_len, to)
    }

    /// Removes whatever the index has for the key.
    #[inline(always)]
    pub fn remove(&self) -> Result<(), Obstacle> {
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

    /// Copies and verifies the value of the entry's own record.
    #[inline(always)]
    pub fn old_value<'o>(&self, room: &'o mut [u8]) -> Result<&'o [u8], Abort> {
        let found = self.found.as_ref().ok_or(Obstacle::Raced)?;
        let value = &mut room[..found.record.value_len()];
        match self.store().copy_value(found, self.key.hash, value, true)? {
            true => Ok(value),
            false => Err(Abort::DamagedItem),
        }
    }
}
