use crate::{Counter, Error, Expiry, Writer};

impl Writer<'_> {
    /// Removes every item, now or at the given time. It replaces a flush that has yet to fire.
    pub fn flush(&self, when: Expiry) -> Result<(), Error> {
        self.commit.admit(false)?;
        self.retries.has_written.set(true);
        self.commit.flush(when.resolve(self.store().clock()))?;
        self.counters().count(Counter::Flushes);
        Ok(())
    }
}
