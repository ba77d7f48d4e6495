//! `set`, `add`, `replace`, `append`, `prepend` and `cas`.

use std::time::Duration;

use kv_heap::host;
use serde::{Deserialize, Serialize};

use super::change::{Abort, Entry};
use super::large::Splice;
use super::{Declined, Outcome};
use crate::log::{Attributes, Payload};
use crate::lookup::Key;
use crate::{Counter, Error, Expiry, Item, Marks, Writer};

/// How often a huge value tries again after other huge values took up the whole cache.
const CROWDED_OUT_RETRIES: u64 = 8;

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

impl Writer<'_> {
    #[inline(always)]
    pub fn set(&self, key: &[u8], value: &[u8], write: &Write) -> Outcome<Item> {
        let store = self.store();
        if value.len() > store.max_value_bytes() {
            return Err(self.refuse_oversized(key, value.len(), write));
        }
        let key = store.key_to_write(key)?;
        // Hashing it now overlaps the wait for the index.
        let whole = store.log.fits_in_record(key.bytes.len(), value.len());
        let payload = whole.then(|| store.log.payload(value));
        let mut retries = 0;
        loop {
            let outcome = self.change(
                &key,
                #[inline(always)]
                |entry| self.try_set(entry, value, payload, write),
            );
            if matches!(outcome, Err(Error::OutOfMemory))
                && self.wait_out_crowding(key.hash, retries)
            {
                retries += 1;
                continue;
            }
            self.count_set(&outcome, write);
            return outcome;
        }
    }

    #[inline(always)]
    fn try_set(
        &self,
        entry: &Entry<'_, '_>,
        value: &[u8],
        payload: Option<Payload<'_>>,
        write: &Write,
    ) -> Result<Item, Abort> {
        let mut splice = Splice::only(value);
        let (mut flags, mut marks) = (write.flags, write.marks);
        let mut expires = write.expiry.resolve(self.store().clock());
        match (write.mode, entry.item(), write.cas) {
            (Mode::Set, _, None) | (Mode::Add, None, _) | (Mode::Replace, Some(_), None) => {}
            (Mode::Set | Mode::Replace, Some(old), Some(cas))
                if write.stale_if_outdated && cas < old.cas =>
            {
                (expires, marks) = (old.expires, Marks { stale: true, ..old.marks });
            }
            (Mode::Set | Mode::Replace, _, Some(_)) => drop(entry.expecting(write.cas)?),
            (Mode::Append | Mode::Prepend, Some(_), _) => {
                let old = entry.expecting(write.cas)?;
                (flags, expires, splice.kept) = (old.flags, old.expires, old.len);
                if write.mode == Mode::Append {
                    std::mem::swap(&mut splice.before, &mut splice.after);
                }
                if splice.len() > self.store().max_value_bytes() {
                    return Err(self.too_large(splice.len()).into());
                }
            }
            _ => return Err(Declined::NotStored.into()),
        }
        let cas = entry.issue_cas()?;
        let attributes = Attributes { cas, flags, expires, marks };
        match payload {
            Some(payload) if splice.kept == 0 => entry.put(payload, attributes)?,
            _ => entry.put_spliced(splice, attributes)?,
        }
        Ok(Item { len: splice.len(), cas, flags, expires, marks, fetched: false })
    }

    #[inline(always)]
    fn count_set(&self, outcome: &Outcome<Item>, write: &Write) {
        let counters = self.counters();
        match outcome {
            // The caller will try again.
            Err(Error::LockTimeout(_) | Error::Retired | Error::BackupBusy) => return,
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

    /// Stores an item from an earlier heap, with its cas token.
    pub(crate) fn put_as_it_was(
        &self,
        key: &Key<'_>,
        value: &[u8],
        item: &Item,
    ) -> Result<(), Error> {
        let (value, attributes) = (Splice::only(value), item.attributes());
        self.change(key, |entry| Ok(entry.put_spliced(value, attributes)?)).map(drop)
    }

    /// What [`Writer::set`] does with a value over the limit, for callers that have not read it.
    /// A plain `set` removes the old value, which the caller no longer believes in.
    #[cold]
    pub fn refuse_oversized(&self, key: &[u8], len: usize, write: &Write) -> Error {
        let removal = self.store().key(key).and_then(|key| match (write.mode, write.cas) {
            (Mode::Set, None) => self.change(&key, |entry| Ok(entry.remove()?)).map(drop),
            _ => Ok(()),
        });
        removal.err().unwrap_or_else(|| self.too_large(len))
    }

    fn too_large(&self, len: usize) -> Error {
        self.counters().count(Counter::TooLarge);
        Error::ValueTooLarge { len, limit: self.store().max_value_bytes() }
    }

    /// Values being written cannot be evicted, so a few huge ones can block each other.
    #[cold]
    fn wait_out_crowding(&self, key_hash: u64, retries: u64) -> bool {
        let worthwhile = self.store().evicts() && retries < CROWDED_OUT_RETRIES;
        if worthwhile {
            let jitter =
                self.store().hash(&(key_hash ^ self.commit.owner().bits() ^ retries).to_le_bytes());
            host::sleep(Duration::from_micros(jitter % (2000 << retries)));
        }
        worthwhile
    }
}
