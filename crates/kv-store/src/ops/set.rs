//! `set`, `add`, `replace`, `append`, `prepend` and `cas`.

use serde::{Deserialize, Serialize};

use super::change::Entry;
use super::large::NewValue;
use super::splice::Splice;
use super::{Abort, Declined, Manner, Outcome};
use crate::log::Attributes;
use crate::lookup::Key;
use crate::{Counter, Error, Expiry, Item, Marks, Retries, Writer};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    #[default]
    Set,
    Add,
    Replace,
    /// Keeps the item's flags and expiry, as `Prepend` does.
    Append,
    Prepend,
}

/// How to store a value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    pub mode: Mode,
    pub flags: u32,
    pub expiry: Expiry,
    /// The token that the item must have.
    pub cas: Option<u64>,
    /// With an outdated token, store the value all the same, but as stale.
    pub stale_if_outdated: bool,
    pub marks: Marks,
}

impl Write {
    #[inline(always)]
    fn uses_old_value(&self) -> bool {
        matches!(self.mode, Mode::Append | Mode::Prepend)
    }

    /// What the item is to have apart from its value and its token, if the write goes ahead.
    #[inline(always)]
    fn attributes(&self, entry: &Entry<'_, '_>) -> Result<Attributes, Declined> {
        let (flags, marks, expires) =
            (self.flags, self.marks, self.expiry.resolve(entry.store().clock()));
        let new = Attributes { cas: 0, flags, expires, marks };
        if self.mode == Mode::Set && self.cas.is_none() {
            return Ok(new);
        }
        match (self.mode, entry.item(), self.cas) {
            (Mode::Add, None, _) | (Mode::Replace, Some(_), None) => Ok(new),
            (Mode::Set | Mode::Replace, Some(old), Some(cas))
                if self.stale_if_outdated && cas < old.cas =>
            {
                Ok(Attributes {
                    expires: old.expires,
                    marks: Marks { stale: true, ..old.marks },
                    ..new
                })
            }
            (Mode::Set | Mode::Replace, _, Some(_)) => entry.expecting(self.cas).map(|_| new),
            (Mode::Append | Mode::Prepend, Some(_), _) => {
                let old = entry.expecting(self.cas)?;
                Ok(Attributes { flags: old.flags, expires: old.expires, ..new })
            }
            _ => Err(Declined::NotStored),
        }
    }
}

impl<'a, R: Retries<'a>> Writer<'a, R> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn set(&self, key: &[u8], value: &[u8], write: &Write) -> Outcome<Item> {
        let store = self.store();
        let is_usual =
            store.log.fits_in_record(key.len(), value.len()) && store.allows_value_of(value.len());
        if !is_usual && value.len() > self.retrying()?.store().max_value_bytes() {
            return Err(self.retrying()?.refuse_oversized(key, value.len(), write));
        }
        let key = store.key_to_write(key)?;
        let outcome = if is_usual && !write.uses_old_value() {
            // Hashing the value now overlaps the wait for the index, and keeps the lock short.
            let value = store.log.payload(value);
            self.change(
                key,
                #[inline(always)]
                move |entry| {
                    let attributes =
                        Attributes { cas: entry.issue_cas()?, ..write.attributes(entry)? };
                    entry.put(value, attributes)?;
                    Ok(attributes.of_item(value.bytes().len()))
                },
            )
        } else {
            self.retrying()?.set_large(key, value, write)
        };
        self.count_set(&outcome, write);
        outcome
    }

    #[inline(always)]
    pub(super) fn count_set(&self, outcome: &Outcome<Item>, write: &Write) {
        let counters = self.counters();
        match outcome {
            // The caller will try again.
            Err(Error::LockTimeout(_) | Error::Retired | Error::BackupBusy) => return,
            Err(_) if self.retrying().is_err() => return,
            Ok(Ok(_)) if write.cas.is_some() => {
                counters.count(Counter::TotalItems);
                counters.count(Counter::CasHits);
            }
            Ok(Ok(_)) => counters.count(Counter::TotalItems),
            Ok(Err(Declined::Changed)) => counters.count(Counter::CasBadval),
            Ok(Err(Declined::NotFound)) => counters.count(Counter::CasMisses),
            Err(Error::OutOfMemory) => counters.count(Counter::NoMemory),
            _ => {}
        }
        counters.count(Counter::Sets);
    }
}

impl Writer<'_> {
    #[inline(never)]
    fn set_large(&self, key: Key<'_>, value: &[u8], write: &Write) -> Outcome<Item> {
        self.put_large(key, |entry| self.new_value(entry, value, write))
    }

    /// As [`Writer::set`] for an append or a prepend, but on a miss the value becomes a new item,
    /// with the write's flags and expiry.
    pub fn extend_or_add(&self, key: &[u8], value: &[u8], write: &Write) -> Outcome<Item> {
        let add = Write { mode: Mode::Add, ..*write };
        let outcome = self.put_large(self.store().key_to_write(key)?, |entry| {
            self.new_value(entry, value, if entry.item().is_some() { write } else { &add })
        });
        self.count_set(&outcome, write);
        outcome
    }

    #[inline]
    fn new_value<'v>(
        &self,
        entry: &Entry<'_, '_>,
        value: &'v [u8],
        write: &Write,
    ) -> Result<NewValue<'v>, Abort> {
        let attributes = write.attributes(entry)?;
        let kept = entry.item().map_or(0, |old| old.len);
        let splice = match write.mode {
            Mode::Append => Splice { before: &[], kept, after: value },
            Mode::Prepend => Splice { before: value, kept, after: &[] },
            _ => Splice::only(value),
        };
        if splice.len() > self.store().max_value_bytes() {
            return Err(Abort::Failed(self.too_large(splice.len())));
        }
        Ok(NewValue { splice, attributes })
    }

    /// Stores an item from an earlier heap, with its cas token.
    pub(crate) fn put_as_it_was(
        &self,
        key: Key<'_>,
        value: &[u8],
        item: &Item,
    ) -> Result<(), Error> {
        let (log, attributes) = (&self.store().log, item.attributes());
        if !log.fits_in_record(key.bytes.len(), value.len()) {
            let splice = Splice::only(value);
            return self.put_large(key, |_| Ok(NewValue { splice, attributes })).map(drop);
        }
        let value = log.payload(value);
        self.change(key, |entry| Ok(entry.put(value, attributes)?)).map(drop)
    }

    /// What [`Writer::set`] does with a value over the limit, for callers that have not read it.
    /// A plain `set` removes the old value, which the caller no longer believes in.
    #[cold]
    pub fn refuse_oversized(&self, key: &[u8], len: usize, write: &Write) -> Error {
        let removal = self.store().key(key).and_then(|key| match (write.mode, write.cas) {
            (Mode::Set, None) => {
                self.change_patiently(key, Manner::REMOVAL, |entry| Ok(entry.remove()?)).map(drop)
            }
            _ => Ok(()),
        });
        removal.err().unwrap_or_else(|| self.too_large(len))
    }

    pub(super) fn too_large(&self, len: usize) -> Error {
        self.counters().count(Counter::TooLarge);
        Error::ValueTooLarge { len, limit: self.store().max_value_bytes() }
    }
}
