use super::{Declined, Manner, Outcome};
use crate::{Counter, Retries, Writer};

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
        self.counters().count(if outcome.is_ok() {
            Counter::DeleteHits
        } else {
            Counter::DeleteMisses
        });
        Ok(outcome)
    }
}
