//! The calls that change items.

use kv_control::{Call, Done};
use kv_store::{Arithmetic, Declined, Direction, Mode};

use crate::client::Panicked;
use crate::{Client, Error, Expiry, Result};

/// How [`Client::store`] is to store a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Write(pub(crate) kv_store::Write);

impl Write {
    fn new(mode: Mode) -> Self {
        Self(kv_store::Write { mode, ..Default::default() })
    }

    /// Whether or not there is an item.
    pub fn set() -> Self {
        Self::new(Mode::Set)
    }

    /// Only if there is no item.
    pub fn add() -> Self {
        Self::new(Mode::Add)
    }

    /// Only if there is an item.
    pub fn replace() -> Self {
        Self::new(Mode::Replace)
    }

    /// After the item's value. Its flags and expiry stay.
    pub fn append() -> Self {
        Self::new(Mode::Append)
    }

    /// Before the item's value. Its flags and expiry stay.
    pub fn prepend() -> Self {
        Self::new(Mode::Prepend)
    }

    /// Any 32 bits, which come back with the value.
    pub fn flags(self, flags: u32) -> Self {
        Self(kv_store::Write { flags, ..self.0 })
    }

    /// When the item is to go.
    pub fn expiry(self, expiry: Expiry) -> Self {
        Self(kv_store::Write { expiry, ..self.0 })
    }

    /// Only if the item still has this [token](crate::Meta::cas).
    pub fn cas(self, token: u64) -> Self {
        Self(kv_store::Write { cas: Some(token), ..self.0 })
    }
}

/// Whether a value was stored, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stored {
    /// It was, and this is its cas token.
    Yes(u64),
    /// `add` found an item, or `replace`, `append` or `prepend` found none.
    No,
    /// The item has changed since the cas token was read.
    Changed,
    /// The item has gone since the cas token was read.
    NotFound,
}

impl Stored {
    #[inline(always)]
    pub(crate) fn of(cas: Result<u64, Declined>) -> Self {
        match cas {
            Ok(cas) => Self::Yes(cas),
            Err(Declined::Changed) => Self::Changed,
            Err(Declined::NotFound) => Self::NotFound,
            Err(Declined::NotStored | Declined::NotNumeric) => Self::No,
        }
    }

    /// Whether it is [`Stored::Yes`].
    pub fn is_stored(self) -> bool {
        matches!(self, Self::Yes(_))
    }
}

impl Client {
    /// Stores a value, with no flags and no expiry.
    #[inline]
    pub fn set(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.store(key, value, Write::set()).map(drop)
    }

    /// Stores a value unless the key has one. Returns whether it did.
    pub fn add(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        self.store(key, value, Write::add()).map(Stored::is_stored)
    }

    /// Stores a value if the key has one. Returns whether it did.
    pub fn replace(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        self.store(key, value, Write::replace()).map(Stored::is_stored)
    }

    /// Adds bytes after the key's value. Returns whether it had one.
    pub fn append(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        self.store(key, value, Write::append()).map(Stored::is_stored)
    }

    /// Adds bytes before the key's value. Returns whether it had one.
    pub fn prepend(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        self.store(key, value, Write::prepend()).map(Stored::is_stored)
    }

    /// Stores a value if the item has not changed since `token` was read.
    ///
    /// ```
    /// # let _bookkeeper = kv_tests::for_doc_test();
    /// # let cache = libkv_client::Client::attach()?;
    /// cache.set("word", "quiet")?;
    /// while let Some(item) = cache.get("word")? {
    ///     if cache.cas("word", item.value.to_ascii_uppercase(), item.meta.cas)?.is_stored() {
    ///         break;
    ///     }
    /// }
    /// assert_eq!(cache.get("word")?.unwrap().value, b"QUIET");
    /// # Ok::<(), libkv_client::Error>(())
    /// ```
    pub fn cas(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        token: u64,
    ) -> Result<Stored> {
        self.store(key, value, Write::set().cas(token))
    }

    /// Stores a value in any of memcached's ways.
    ///
    /// ```
    /// # let _bookkeeper = kv_tests::for_doc_test();
    /// use libkv_client::{Expiry, Stored, Write};
    ///
    /// # let cache = libkv_client::Client::attach()?;
    /// # cache.delete("lease")?;
    /// let lease = Write::add().expiry(Expiry::In(30));
    /// assert!(cache.store("lease", "first", lease)?.is_stored());
    /// assert_eq!(cache.store("lease", "second", lease)?, Stored::No);
    /// # Ok::<(), libkv_client::Error>(())
    /// ```
    #[inline]
    pub fn store(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        how: Write,
    ) -> Result<Stored> {
        self.store_bytes(key.as_ref(), value.as_ref(), &how)
    }

    fn store_bytes(&self, key: &[u8], value: &[u8], how: &Write) -> Result<Stored> {
        match self.store_at_once(key, value, how, |stored| stored)? {
            Some(stored) => Ok(stored),
            None => self.store_in_any_case(key, value, how),
        }
    }

    /// The usual case of [`Client::store`]. `finish` runs inside the gate. `None` if it has had no
    /// effect: then call [`Client::store_in_any_case`].
    #[doc(hidden)]
    #[inline(always)]
    pub fn store_at_once<T>(
        &self,
        key: &[u8],
        value: &[u8],
        how: &Write,
        finish: impl FnOnce(Stored) -> T,
    ) -> Result<Option<T>, Panicked> {
        self.write_at_once(
            [key, value],
            #[inline(always)]
            |writer, [key, value]| {
                let outcome = writer.set(key, value, &how.0).ok()?;
                Some(finish(Stored::of(outcome.map(|item| item.cas))))
            },
        )
    }

    #[doc(hidden)]
    #[inline(never)]
    pub fn store_in_any_case(&self, key: &[u8], value: &[u8], how: &Write) -> Result<Stored> {
        let outcome = self.write(&Call::Set(how.0), [key, value], &mut [])?;
        Ok(Stored::of(outcome.map(|done| done.item.cas)))
    }

    /// Adds to a value that is a decimal number, wrapping past 2^64 - 1. `None` if there is no item.
    pub fn incr(&self, key: impl AsRef<[u8]>, delta: u64) -> Result<Option<u64>> {
        self.count(key.as_ref(), Direction::Up, delta, None)
    }

    /// Subtracts from a value that is a decimal number, stopping at zero. `None` if there is no item.
    pub fn decr(&self, key: impl AsRef<[u8]>, delta: u64) -> Result<Option<u64>> {
        self.count(key.as_ref(), Direction::Down, delta, None)
    }

    /// As [`Client::incr`], but stores and returns `initial` if there is no item.
    ///
    /// ```
    /// # let _bookkeeper = kv_tests::for_doc_test();
    /// use libkv_client::Expiry;
    ///
    /// # let cache = libkv_client::Client::attach()?;
    /// # cache.delete("visits")?;
    /// assert_eq!(cache.incr_or("visits", 1, 1, Expiry::In(60))?, 1);
    /// assert_eq!(cache.incr_or("visits", 1, 1, Expiry::In(60))?, 2);
    /// # Ok::<(), libkv_client::Error>(())
    /// ```
    pub fn incr_or(
        &self,
        key: impl AsRef<[u8]>,
        delta: u64,
        initial: u64,
        expiry: Expiry,
    ) -> Result<u64> {
        Ok(self
            .count(key.as_ref(), Direction::Up, delta, Some((initial, expiry)))?
            .unwrap_or(initial))
    }

    /// As [`Client::decr`], but stores and returns `initial` if there is no item.
    pub fn decr_or(
        &self,
        key: impl AsRef<[u8]>,
        delta: u64,
        initial: u64,
        expiry: Expiry,
    ) -> Result<u64> {
        Ok(self
            .count(key.as_ref(), Direction::Down, delta, Some((initial, expiry)))?
            .unwrap_or(initial))
    }

    fn count(
        &self,
        key: &[u8],
        direction: Direction,
        delta: u64,
        initial: Option<(u64, Expiry)>,
    ) -> Result<Option<u64>> {
        if let Some(number) = self.count_at_once(key, direction, delta)? {
            return Ok(Some(number));
        }
        self.count_in_any_case(key, direction, delta, initial)
    }

    /// For an item that is there. `None` if it has had no effect.
    #[doc(hidden)]
    #[inline(always)]
    pub fn count_at_once(
        &self,
        key: &[u8],
        direction: Direction,
        delta: u64,
    ) -> Result<Option<u64>, Panicked> {
        self.write_at_once(
            [key, &[]],
            #[inline(always)]
            |writer, [key, _]| writer.count_existing(key, direction, delta),
        )
    }

    #[doc(hidden)]
    #[inline(never)]
    pub fn count_in_any_case(
        &self,
        key: &[u8],
        direction: Direction,
        delta: u64,
        initial: Option<(u64, Expiry)>,
    ) -> Result<Option<u64>> {
        let call = Call::Count(Arithmetic { direction, delta, initial, ..Arithmetic::default() });
        match self.call_on_key(call, key)? {
            Err(Declined::NotNumeric) => Err(Error::NotNumeric),
            outcome => Ok(outcome.ok().map(|done| done.number)),
        }
    }

    /// Removes the item. Returns whether there was one.
    #[inline]
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.delete_bytes(key.as_ref())
    }

    fn delete_bytes(&self, key: &[u8]) -> Result<bool> {
        let attempted = self.write_at_once(
            [key, &[]],
            #[inline(always)]
            |writer, [key, _]| Some(writer.delete(key, None).ok()?.is_ok()),
        );
        match attempted? {
            Some(was_there) => Ok(was_there),
            None => Ok(self.call_on_key(Call::Delete { cas: None }, key)?.is_ok()),
        }
    }

    /// Gives the item a new expiry. Returns whether there was one.
    pub fn touch(&self, key: impl AsRef<[u8]>, expiry: Expiry) -> Result<bool> {
        Ok(self.call_on_key(Call::Touch(expiry), key.as_ref())?.is_ok())
    }

    /// Removes every item.
    pub fn flush(&self) -> Result<()> {
        self.flush_at(Expiry::In(0))
    }

    /// Removes every item at the given time, those stored until then too. It replaces any earlier
    /// flush that is still to come. [`Expiry::Never`] means now, as zero does in memcached.
    pub fn flush_at(&self, when: Expiry) -> Result<()> {
        self.call_on_key(Call::Flush(when), &[]).map(drop)
    }

    /// Waits until all writes that ended before this call, by any client, are on the backup's disk.
    ///
    /// # Errors
    /// [`Error::NoBackup`] without `--backup`. [`Error::NotDurable`] if the disk fails, or takes
    /// longer than five seconds and the [lock timeout](crate::Options::lock_timeout).
    pub fn sync(&self) -> Result<()> {
        self.call_on_key(Call::Sync, &[]).map(drop)
    }

    pub(crate) fn call_on_key(&self, call: Call, key: &[u8]) -> Result<Result<Done, Declined>> {
        self.call(call, key, &mut [])
    }
}
