use libkv_client::{Client, Expiry};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Cause, Error, Result, SoftMap, Usage};

/// A fixed number of elements, each dropped and rebuilt on its own. It is shared by name, as a
/// [`SoftMap`] is.
pub struct SoftArray<T> {
    elements: SoftMap<usize, T>,
    len: usize,
}

impl<T: Serialize + DeserializeOwned + PartialEq> SoftArray<T> {
    /// `reconstructor` makes the element with a given index.
    pub fn new(
        client: &Client,
        name: &str,
        len: usize,
        reconstructor: impl Fn(usize) -> Result<T, Cause> + Send + Sync + 'static,
    ) -> Self {
        Self { elements: SoftMap::new(client, name, move |&index| reconstructor(index)), len }
    }

    /// How many elements there are, cached or not.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// As [`SoftMap::get`].
    pub fn get(&self, index: usize) -> Result<T> {
        self.elements.get(&self.checked(index)?)
    }

    /// As [`SoftMap::set`].
    pub fn set(&self, index: usize, value: &T) -> Result<()> {
        self.elements.set(&self.checked(index)?, value)
    }

    /// As [`SoftMap::compare_exchange`].
    pub fn compare_exchange(&self, index: usize, current: &T, new: &T) -> Result<Result<(), T>> {
        self.elements.compare_exchange(&self.checked(index)?, current, new)
    }

    /// As [`SoftMap::set_expiry`].
    pub fn set_expiry(&self, expiry: Expiry) {
        self.elements.set_expiry(expiry);
    }

    /// As [`SoftMap::set_verifying`].
    pub fn set_verifying(&self, verifies: bool) {
        self.elements.set_verifying(verifies);
    }

    /// How it has been used.
    pub fn usage(&self) -> Usage {
        self.elements.usage()
    }

    fn checked(&self, index: usize) -> Result<usize> {
        if index >= self.len {
            return Err(Error::OutOfRange { index, len: self.len });
        }
        Ok(index)
    }
}
