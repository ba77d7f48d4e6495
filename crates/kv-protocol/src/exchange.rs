//! The store as all three protocols use it.

use kv_store::{Counter, Error, Expiry, Item, Outcome, Store, Write, Writer};

use crate::aliases::Aliases;
use crate::host::{Host, Rules};
use crate::recency::Recency;

/// Why a step did nothing. It has consumed no input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    NeedsInput,
    /// Somebody holds a lock: try again soon.
    Locked,
    /// The heap is being replaced: try again, with the new one if it is ready.
    Moving,
    /// Send the output, and hang up.
    Close,
}

/// What a session works with during one step. The commands call it `x`.
pub struct Exchange<'a> {
    pub store: &'a Store,
    /// It should [not wait](Writer::without_waiting).
    pub writer: &'a Writer<'a>,
    pub host: &'a dyn Host,
    pub rules: Rules,
    pub recency: &'a Recency,
    pub aliases: &'a Aliases,
    /// Holds the value that was last read, at its front.
    pub value: &'a mut Vec<u8>,
    pub out: &'a mut Vec<u8>,
    /// Whether a lock that is held now means an error for the client, and not a pause.
    pub overdue: bool,
}

/// A pause, or else what the store said.
pub(crate) type Attempt<T> = Result<Result<T, Error>, Pause>;

impl Exchange<'_> {
    /// Turns the errors that will pass into pauses.
    pub(crate) fn attempt<T>(&self, result: Result<T, Error>) -> Attempt<T> {
        match result {
            Err(Error::Retired | Error::BackupBusy) => Err(Pause::Moving),
            Err(Error::LockTimeout(_)) if !self.overdue => Err(Pause::Locked),
            Err(error @ Error::LockTimeout(_)) => {
                self.writer.counters().count(Counter::LockTimeouts);
                Ok(Err(error))
            }
            result => Ok(result),
        }
    }

    /// Repeats `read` with more room until the value fits.
    pub(crate) fn read_value(
        &mut self,
        mut read: impl FnMut(&mut [u8]) -> Result<Option<Item>, Error>,
    ) -> Result<Option<Item>, Error> {
        loop {
            match read(self.value)? {
                Some(item) if item.len > self.value.len() => {
                    self.value.resize(item.len.next_power_of_two(), 0);
                }
                item => return Ok(item),
            }
        }
    }

    pub(crate) fn get(&mut self, key: &[u8], touch: Option<Expiry>) -> Result<Option<Item>, Error> {
        let (writer, reader) = (self.writer, self.writer.reader());
        let item = self.read_value(|room| match touch {
            Some(expiry) => writer.get_and_touch(key, expiry, room),
            None => reader.try_get(key, room).map_or_else(|| reader.get(key, room), Ok),
        });
        if let Ok(Some(item)) = &item {
            self.note_use(item);
        }
        item
    }

    pub(crate) fn touch(&self, key: &[u8], expiry: Expiry) -> Result<Option<Item>, Error> {
        let item = self.writer.touch(key, expiry);
        if let Ok(Some(item)) = &item {
            self.note_use(item);
        }
        item
    }

    pub(crate) fn set(
        &self,
        key: &[u8],
        value: &[u8],
        write: &Write,
    ) -> Result<Outcome<Item>, Pause> {
        let write = Write { cas: write.cas.map(|sent| self.token_in_heap(key, sent)), ..*write };
        self.stored(self.writer.set(key, value, &write))
    }

    pub(crate) fn stored(&self, outcome: Outcome<Item>) -> Result<Outcome<Item>, Pause> {
        if let Ok(Ok(item)) = &outcome {
            self.note_use(item);
        }
        self.attempt(outcome)
    }

    /// The error, if a value of this length is too large to be worth reading.
    pub(crate) fn refuse_oversized(
        &self,
        key: &[u8],
        len: usize,
        write: &Write,
    ) -> Result<Option<Error>, Pause> {
        if len <= self.store.max_value_bytes() {
            return Ok(None);
        }
        let error = self.writer.refuse_oversized(key, len, write);
        Ok(self.attempt::<()>(Err(error))?.err())
    }

    pub(crate) fn note_use(&self, item: &Item) {
        self.recency.note(item.cas, self.store.now());
    }

    /// Seconds left, or -1 for no limit.
    pub(crate) fn ttl(&self, expires: u32) -> i64 {
        if expires == 0 { -1 } else { expires.saturating_sub(self.store.now()).into() }
    }

    /// In memcached's words, where it has them.
    pub(crate) fn explain(&self, error: Error) -> String {
        match error {
            Error::ValueTooLarge { .. } => "object too large for cache".into(),
            Error::OutOfMemory => "out of memory storing object".into(),
            Error::LockTimeout(owner) => match self.store.client(owner) {
                Some(info) => format!("{error} ({}, pid {})", info.printable_name(), info.pid),
                None => error.to_string(),
            },
            _ => error.to_string(),
        }
    }
}
