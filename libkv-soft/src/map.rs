use libkv_client::{Client, Expiry};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cells::Cells;
use crate::{Cause, Result, Usage};

/// A map in which every key has a value. All processes that use one name share it. A value of another
/// type is rebuilt and replaced, so give each type a name of its own. Name and key may take about
/// 240 bytes together.
pub struct SoftMap<K, V>(Cells<K, V>);

impl<K: Serialize, V: Serialize + DeserializeOwned + PartialEq> SoftMap<K, V> {
    /// `reconstructor` makes a key's value, in one process at a time.
    pub fn new(
        client: &Client,
        name: &str,
        reconstructor: impl Fn(&K) -> Result<V, Cause> + Send + Sync + 'static,
    ) -> Self {
        Self(Cells::new(client, name, Box::new(reconstructor)))
    }

    /// The cached value, or else a rebuilt one.
    pub fn get(&self, key: &K) -> Result<V> {
        self.0.read(&self.0.key(key)?, key)
    }

    /// Replaces the cached value.
    pub fn set(&self, key: &K, value: &V) -> Result<()> {
        self.0.write(&self.0.key(key)?, value)
    }

    /// Replaces the value if it equals `current`, and otherwise returns what it is.
    pub fn compare_exchange(&self, key: &K, current: &V, new: &V) -> Result<Result<(), V>> {
        self.0.compare_exchange(&self.0.key(key)?, key, current, new)
    }

    /// Frees the cached value, so that the next read rebuilds it. A value that is being rebuilt just
    /// now is not cached.
    pub fn forget(&self, key: &K) -> Result<()> {
        self.0.free(&self.0.key(key)?)
    }

    /// When the values expire that this map rebuilds or writes from now on. At first they never do.
    pub fn set_expiry(&self, expiry: Expiry) {
        self.0.set_expiry(expiry);
    }

    /// Whether to compare every hit with a rebuilt value, and fail with
    /// [`Error::Mismatch`](crate::Error::Mismatch).
    pub fn set_verifying(&self, verifies: bool) {
        self.0.set_verifying(verifies);
    }

    /// How it has been used.
    pub fn usage(&self) -> Usage {
        self.0.usage()
    }
}
