//! Keeping a computed value out of the cache if its key has changed during the computation.
//!
//! A computation begins by giving the key a *placeholder*: a record that has expired already, so
//! that every call takes the key for absent. The result may replace only that very placeholder.
//! Deletes remove expired records, writes replace them and flushes outdate their tokens, in libkv 0.1
//! too. So none of them has to look for computations.
//!
//! Computations that overlap share one placeholder, whose value says how many they are.

use serde::{Deserialize, Serialize};

use super::change::Entry;
use super::large::NewValue;
use super::splice::Splice;
use super::{Abort, Declined, Manner, Outcome, Write};
use crate::commit::Lineage;
use crate::log::{Attributes, Draft, Form, Record};
use crate::lookup::Key;
use crate::{Error, Expiry, Item, Writer};

/// How long cleaners spare a placeholder. Only that of a dead process normally stays so long.
const LIFETIME_SECONDS: u32 = 3600;

/// Names one placeholder of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlaceholderId(pub u64);

impl Writer<'_> {
    /// Call before reading what the value is computed from. Declines if the key has an item.
    pub fn begin_computation(&self, key: &[u8]) -> Outcome<PlaceholderId> {
        self.change_placeholder(key, Manner::BRIEF, |entry| {
            if entry.item().is_some() {
                return Err(Declined::NotStored.into());
            }
            let (cas, others) = match entry.placeholder() {
                Some(record) => (record.cas, entry.computations()?),
                None => (entry.issue_cas()?, 0),
            };
            entry.put_placeholder(cas, others.saturating_add(1))?;
            Ok(entry.id_of(cas))
        })
    }

    /// Stores the value, unless the key has been written, deleted or flushed since the computation
    /// began. After an error, the computation is still to be abandoned.
    pub fn finish_computation(
        &self,
        key: &[u8],
        id: PlaceholderId,
        value: &[u8],
        flags: u32,
        expiry: Expiry,
    ) -> Outcome<Item> {
        let (store, write) = (self.store(), Write::default());
        if value.len() > store.max_value_bytes() {
            return Err(self.too_large(value.len()));
        }
        let outcome = self.put_large(store.key(key)?, |entry| {
            entry.expect_placeholder(id)?;
            let expires = store.second_of(expiry);
            let attributes = Attributes { flags, expires, ..Attributes::default() };
            Ok(NewValue { splice: Splice::only(value), attributes })
        });
        self.count_set(&outcome, &write);
        outcome
    }

    /// Ends a computation that has no value to store. Others of the same key go on.
    pub fn abandon_computation(&self, key: &[u8], id: PlaceholderId) -> Outcome<()> {
        self.change_placeholder(key, Manner::REMOVAL, |entry| {
            let cas = entry.expect_placeholder(id)?;
            match entry.computations()? {
                0 | 1 => Ok(entry.remove()?),
                all => entry.put_placeholder(cas, all - 1),
            }
        })
    }

    /// Keeps the results of the key's running computations out of the cache. An item stays.
    pub fn cancel_computations(&self, key: &[u8]) -> Result<(), Error> {
        let outcome = self.change_placeholder(key, Manner::REMOVAL, |entry| {
            entry.placeholder().ok_or(Declined::NotFound)?;
            Ok(entry.remove()?)
        });
        outcome.map(drop)
    }

    /// No backup holds placeholders, so nobody has to wait for the disk afterwards.
    fn change_placeholder<T>(
        &self,
        key: &[u8],
        manner: Manner,
        attempt: impl FnMut(&Entry<'_, '_>) -> Result<T, Abort>,
    ) -> Outcome<T> {
        let had_written = self.retries.has_written.get();
        let outcome = self.change_patiently(self.store().key(key)?, manner, attempt);
        self.retries.has_written.set(had_written);
        outcome
    }
}

impl Entry<'_, '_> {
    fn placeholder(&self) -> Option<Record> {
        let record = self.found.as_ref()?.record;
        (record.is_placeholder() && record.cas >= self.flush.floor()).then_some(record)
    }

    /// Returns its token.
    fn expect_placeholder(&self, id: PlaceholderId) -> Result<u64, Declined> {
        let cas = self.placeholder().map(|record| record.cas);
        cas.filter(|&cas| self.id_of(cas) == id).ok_or(Declined::NotStored)
    }

    /// A heap that is made anew during the computation issues the same tokens again.
    fn id_of(&self, cas: u64) -> PlaceholderId {
        PlaceholderId(cas ^ self.store().superblock().id)
    }

    /// How many share the placeholder.
    fn computations(&self) -> Result<u32, Abort> {
        let mut count = [0; 4];
        if self.found.as_ref().is_none_or(|found| found.record.value_len() != count.len()) {
            return Err(Abort::DamagedItem);
        }
        self.old_value(&mut count)?;
        Ok(u32::from_le_bytes(count))
    }

    fn put_placeholder(&self, cas: u64, computations: u32) -> Result<(), Abort> {
        let (store, count) = (self.store(), computations.to_le_bytes());
        let Key { bytes: key, hash: key_hash, address } = self.key;
        let due = store.now().saturating_add(LIFETIME_SECONDS);
        let (attributes, value) = (Attributes::of_placeholder(cas, due), store.log.payload(&count));
        let draft = Draft { key, key_hash, form: Form::Whole, value, attributes, due };
        let to = store.log.destination_of_item(count.len(), key_hash);
        match &self.found {
            None => self.bucket.insert(address, &draft, count.len(), to)?,
            Some(old) => {
                let is_shared = old.record.cas == cas;
                let lineage = if is_shared { Lineage::SameValue } else { Lineage::NewItem };
                self.bucket.replace(old, lineage, &draft, count.len(), to)?;
                self.remove_old_chunks();
            }
        }
        Ok(())
    }
}
