//! `set`, `add`, `replace`, `append`, `prepend` and `cas`.

use std::time::Duration;

use kv_heap::host;
use serde::{Deserialize, Serialize};

use super::entry::{Abort, Entry};
use super::put::Splice;
use super::{Declined, Outcome};
use crate::log::Attributes;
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
        if value.len() > self.store.max_value_bytes() {
            return Err(self.refuse_oversized(key, value.len(), write));
        }
        let key = self.store.key(key)?;
        let mut retries = 0;
        let outcome = loop {
            match self.change(
                &key,
                #[inline(always)]
                |entry| self.try_set(entry, value, write),
            ) {
                Err(Error::OutOfMemory) if self.wait_out_crowding(key.hash, retries) => {
                    retries += 1
                }
                outcome => break outcome,
            }
        };
        self.counters.add(
            Counter::Sets,
            (!matches!(outcome, Err(Error::LockTimeout(_) | Error::Retired | Error::BackupBusy)))
                .into(),
        );
        match (&outcome, write.cas) {
            (Ok(Ok(_)), None) => self.counters.count(Counter::TotalItems),
            (Ok(Ok(_)), Some(_)) => {
                self.counters.count(Counter::TotalItems);
                self.counters.count(Counter::CasHits);
            }
            (Ok(Err(Declined::Changed)), _) => self.counters.count(Counter::CasBadval),
            (Ok(Err(Declined::NotFound)), _) => self.counters.count(Counter::CasMisses),
            (Err(Error::OutOfMemory), _) => self.counters.count(Counter::NoMemory),
            _ => {}
        }
        outcome
    }

    /// What [`Writer::set`] does with a value over the limit, for callers that have not read it.
    /// A plain `set` removes the old value, which the caller no longer believes in.
    #[cold]
    pub fn refuse_oversized(&self, key: &[u8], len: usize, write: &Write) -> Error {
        let removal = self.store.key(key).and_then(|key| match (write.mode, write.cas) {
            (Mode::Set, None) => self.change(&key, |entry| self.remove(entry)).map(drop),
            _ => Ok(()),
        });
        removal.err().unwrap_or_else(|| self.too_large(len))
    }

    fn too_large(&self, len: usize) -> Error {
        self.counters.count(Counter::TooLarge);
        Error::ValueTooLarge { len, limit: self.store.max_value_bytes() }
    }

    /// Values being written cannot be evicted, so a few huge ones can block each other.
    #[cold]
    fn wait_out_crowding(&self, key_hash: u64, retries: u64) -> bool {
        let worthwhile = self.store.evicts() && retries < CROWDED_OUT_RETRIES;
        if worthwhile {
            let jitter = self.store.hash(&(key_hash ^ self.owner.bits() ^ retries).to_le_bytes());
            host::sleep(Duration::from_micros(jitter % (2000 << retries)));
        }
        worthwhile
    }

    #[inline(always)]
    fn try_set(&self, entry: &Entry<'_>, value: &[u8], write: &Write) -> Result<Item, Abort> {
        let mut splice = Splice::only(value);
        let (mut flags, mut marks) = (write.flags, write.marks);
        let mut expires = write.expiry.resolve(&self.store.clock);
        match (write.mode, entry.item, write.cas) {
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
                if splice.len() > self.store.max_value_bytes() {
                    return Err(self.too_large(splice.len()).into());
                }
            }
            _ => return Err(Declined::NotStored.into()),
        }
        let cas = self.issue_cas(entry)?;
        self.put(entry, splice, Attributes { cas, flags, expires, marks })?;
        Ok(Item { len: splice.len(), cas, flags, expires, marks, fetched: false })
    }
}
