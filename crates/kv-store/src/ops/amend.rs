//! Changing an item but not its value: `touch`, get-and-touch, and the marks.

use super::change::Entry;
use super::{Abort, Declined, Outcome};
use crate::flush::Gone;
use crate::log::Form;
use crate::{Counter, Error, Expiry, Item, Marks, Writer};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amendment {
    pub expiry: Option<Expiry>,
    pub marks: Option<Marks>,
    pub new_cas: bool,
    /// Whether it counts as a read for the item's hotness.
    pub warm: bool,
}

impl Amendment {
    pub fn touch(expiry: Expiry) -> Self {
        Self { expiry: Some(expiry), warm: true, ..Self::default() }
    }
}

impl Writer<'_> {
    /// Gives the item a new expiry. Its cas token stays.
    pub fn touch(&self, key: &[u8], expiry: Expiry) -> Result<Option<Item>, Error> {
        let touched = self.amend(key, |_| Ok(Amendment::touch(expiry)))?.ok();
        self.count_touch(touched.is_some());
        Ok(touched)
    }

    /// As [`Reader::get`](crate::Reader::get), but touches the item if its value was copied.
    pub fn get_and_touch(
        &self,
        key: &[u8],
        expiry: Expiry,
        out: &mut [u8],
    ) -> Result<Option<Item>, Error> {
        let item = self.get_and_amend(key, out, |_| Amendment::touch(expiry))?;
        if item.is_none_or(|item| item.len <= out.len()) {
            self.count_touch(item.is_some());
        }
        Ok(item)
    }

    /// Reads and amends in one step. The value is copied under the lock, or a busy key would
    /// have changed each time.
    pub fn get_and_amend(
        &self,
        key: &[u8],
        out: &mut [u8],
        mut decide: impl FnMut(&Item) -> Amendment,
    ) -> Result<Option<Item>, Error> {
        let mut gone = None;
        let outcome = self.change(self.store().key_to_write(key)?, |entry| {
            gone = entry.found.and_then(|found| entry.store().gone(&found.record, entry.flush));
            let old = entry.expecting(None)?;
            let Some(out) = out.get_mut(..old.len) else { return Ok(old) };
            match &entry.manifest {
                Some(manifest) if entry.store().copy_chunks(manifest, out, true)? => {}
                Some(_) => return Err(Abort::DamagedItem),
                None => _ = entry.old_value(out)?,
            }
            self.try_amend(entry, old, decide(&old))
        });
        match (&outcome, gone) {
            (Ok(Err(_)), Some(Gone::Expired)) => self.counters().count(Counter::GetExpired),
            (Ok(Err(_)), Some(Gone::Flushed)) => self.counters().count(Counter::GetFlushed),
            _ => {}
        }
        outcome.map(Result::ok)
    }

    /// Applies what `decide` makes of the item, and returns the item as it then is. `decide` runs
    /// under the bucket's lock, perhaps more than once.
    pub fn amend(
        &self,
        key: &[u8],
        mut decide: impl FnMut(&Item) -> Result<Amendment, Declined>,
    ) -> Outcome<Item> {
        self.change(self.store().key_to_write(key)?, |entry| {
            let old = entry.expecting(None)?;
            self.try_amend(entry, old, decide(&old)?)
        })
    }

    fn try_amend(
        &self,
        entry: &Entry<'_, '_>,
        old: Item,
        amendment: Amendment,
    ) -> Result<Item, Abort> {
        let store = self.store();
        if amendment.warm {
            entry.warm();
        }
        let new = Item {
            cas: if amendment.new_cas { entry.issue_cas()? } else { old.cas },
            expires: amendment.expiry.map_or(old.expires, |expiry| expiry.resolve(store.clock())),
            marks: amendment.marks.unwrap_or(old.marks),
            ..old
        };
        if store.has_passed(new.expires) {
            entry.remove()?;
        } else if new != old {
            let mut assembly =
                self.retries.assembly.try_borrow_mut().map_err(|_| Error::Damaged)?;
            let value = store.log.payload(entry.old_value(&mut assembly)?);
            let form = if entry.manifest.is_some() { Form::Head } else { Form::Whole };
            entry.commit(form, value, new.attributes(), new.len)?;
        }
        Ok(new)
    }

    fn count_touch(&self, hit: bool) {
        self.counters().count(if hit { Counter::TouchHits } else { Counter::TouchMisses });
    }
}
