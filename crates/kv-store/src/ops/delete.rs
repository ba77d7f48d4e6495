use super::{Declined, Manner, Outcome};
use crate::log::Attributes;
use crate::{Counter, Item, Retries, Write, Writer};

impl<'a, R: Retries<'a>> Writer<'a, R> {
    /// Removes the item, if it has the token `cas`. It appends nothing, so it works in a full heap.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn delete(&self, key: &[u8], cas: Option<u64>) -> Outcome<()> {
        let outcome = self.change_in(
            Manner::REMOVAL,
            self.store().key_to_write(key)?,
            #[inline(always)]
            move |entry| {
                let verdict = entry.expecting(cas);
                if verdict != Err(Declined::Changed) {
                    entry.remove()?;
                }
                Ok(verdict.map(drop)?)
            },
        )?;
        self.count_delete(outcome.is_ok());
        Ok(outcome)
    }

    #[inline(always)]
    fn count_delete(&self, hit: bool) {
        self.counters().count(if hit { Counter::DeleteHits } else { Counter::DeleteMisses });
    }
}

impl Writer<'_> {
    /// Replaces the item with an empty one, which has the write's flags, expiry and marks. As with a
    /// delete, the item must have the write's token, and a miss ends the key's computations.
    pub fn delete_value(&self, key: &[u8], write: &Write) -> Outcome<Item> {
        let (store, Write { flags, marks, .. }) = (self.store(), *write);
        let outcome = self.change(store.key_to_write(key)?, |entry| {
            if entry.item().is_none() {
                entry.remove()?;
            }
            entry.expecting(write.cas)?;
            let expires = store.second_of(write.expiry);
            let attributes = Attributes { cas: entry.issue_cas()?, flags, expires, marks };
            entry.put(store.log.payload(&[]), attributes)?;
            Ok(attributes.of_item(0))
        })?;
        self.count_delete(outcome.is_ok());
        Ok(outcome)
    }
}
