//! Setting, deleting or touching many keys in one call.

use kv_control::Call;
use kv_gate::is_protected;
use kv_store::{Declined, MAX_KEY_BYTES};

use crate::{Client, Error, Expiry, Result, Stored, Write};

/// What is done with each key of a batch.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub enum Each {
    Store(Write),
    Delete,
    Touch(Expiry),
}

/// For each key that has been dealt with, its cas token or why nothing changed.
#[doc(hidden)]
pub type Outcomes = Vec<Result<u64, Declined>>;

impl Client {
    /// Stores these values, with no flags and no expiry. See [`Client::store_many`].
    pub fn set_many(&self, items: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)]) -> Result<()> {
        self.write_pairs(Each::Store(Write::set()), items.iter().map(pair)).map(drop)
    }

    /// As [`Client::store`] for each key and value, in their order, but faster. Each takes effect at
    /// its own moment.
    ///
    /// ```
    /// # let _bookkeeper = kv_tests::for_doc_test();
    /// use libkv_client::{Expiry, Write};
    ///
    /// # let cache = libkv_client::Client::attach()?;
    /// let items = [("width", "640"), ("height", "480")];
    /// cache.store_many(&items, Write::set().expiry(Expiry::In(60)))?;
    /// assert_eq!(cache.delete_many(&["height", "depth"])?, [true, false]);
    /// # Ok::<(), libkv_client::Error>(())
    /// ```
    ///
    /// # Errors
    /// If any key is empty or too long, nothing is changed. Any other error ends the call at the key
    /// that met it, and the keys before that have been dealt with.
    pub fn store_many(
        &self,
        items: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)],
        how: Write,
    ) -> Result<Vec<Stored>> {
        let outcomes = self.write_pairs(Each::Store(how), items.iter().map(pair))?;
        Ok(outcomes.into_iter().map(Stored::of).collect())
    }

    /// Removes these items, and says of each key whether it had one. See [`Client::store_many`].
    pub fn delete_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<bool>> {
        self.write_keys(Each::Delete, keys)
    }

    /// Gives these items a new expiry, and says of each key whether it had one. See
    /// [`Client::store_many`].
    pub fn touch_many(&self, keys: &[impl AsRef<[u8]>], expiry: Expiry) -> Result<Vec<bool>> {
        self.write_keys(Each::Touch(expiry), keys)
    }

    fn write_keys(&self, each: Each, keys: &[impl AsRef<[u8]>]) -> Result<Vec<bool>> {
        let outcomes = self.write_pairs(each, keys.iter().map(|key| [key.as_ref(), &[]]))?;
        Ok(outcomes.iter().map(Result::is_ok).collect())
    }

    /// The caller's `as_ref` must not run inside the gate, so the slices are collected first.
    fn write_pairs<'a>(
        &self,
        each: Each,
        pairs: impl ExactSizeIterator<Item = [&'a [u8]; 2]>,
    ) -> Result<Outcomes> {
        let (mut data, mut outcomes) = (Vec::new(), Vec::new());
        data.try_reserve_exact(pairs.len()).map_err(std::io::Error::from)?;
        data.extend(pairs);
        self.write_batch(each, &data, &mut outcomes).map(|()| outcomes)
    }

    /// Fills `outcomes`, which must be empty, as far as it gets.
    #[doc(hidden)]
    pub fn write_batch(
        &self,
        each: Each,
        data: &[[&[u8]; 2]],
        outcomes: &mut Outcomes,
    ) -> Result<()> {
        for &[key, value] in data {
            if !(1..=MAX_KEY_BYTES).contains(&key.len()) {
                return Err(Error::KeyLength { len: key.len() });
            } else if is_protected(key) || is_protected(value) {
                return Err(Error::ProtectedPointer);
            }
        }
        // Nothing may be allocated inside the gate.
        outcomes.try_reserve_exact(data.len()).map_err(std::io::Error::from)?;
        let call = match each {
            Each::Store(how) => Call::Set(how.0),
            Each::Delete => Call::Delete { cas: None },
            Each::Touch(expiry) => Call::Touch(expiry),
        };
        while outcomes.len() < data.len() {
            let failure =
                self.enter_quickly(|session| session.try_write_batch(&call, data, outcomes))?;
            if let Some(error) = failure {
                return Err(self.explain(error));
            }
            // A single call finds a route, or a larger buffer, for those that follow.
            if let Some(&pair) = data.get(outcomes.len()) {
                outcomes.push(self.write(&call, pair, &mut [])?.map(|done| done.item.cas));
            }
        }
        Ok(())
    }
}

fn pair((key, value): &(impl AsRef<[u8]>, impl AsRef<[u8]>)) -> [&[u8]; 2] {
    [key.as_ref(), value.as_ref()]
}
