use std::hash::{BuildHasher, RandomState};
use std::ops::Deref;
use std::sync::Arc;
use std::time::SystemTime;

use libkv_client::{Client, Expiry};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cells::Cells;
use crate::codec::Key;
use crate::{Cause, Result, Usage};

/// Makes soft pointers to values of type `T`. Each pointer keeps an `A`, in ordinary memory, from
/// which its value is rebuilt.
///
/// ```
/// # let _bookkeeper = kv_tests::for_doc_test();
/// # let cache = libkv_client::Client::attach()?;
/// let rulers = libkv_soft::SoftPool::new(&cache, "rulers", |&len: &usize| Ok("-".repeat(len)));
/// let short = rulers.unique(3)?;
/// assert_eq!(short.read()?, "---");
/// # Ok::<(), libkv_soft::Error>(())
/// ```
pub struct SoftPool<A, T>(Arc<Cells<A, T>>);

/// The one owner of a soft value. Dropping it frees the value. After a fork, both processes point
/// to the same one.
pub struct SoftPtr<A, T> {
    cells: Arc<Cells<A, T>>,
    key: Key,
    argument: A,
}

/// A soft pointer that can be cloned. The value is freed with the last clone.
pub struct SharedSoftPtr<A, T>(Arc<SoftPtr<A, T>>);

impl<A, T> SoftPool<A, T> {
    /// The name is for the [report](SoftPool::usage).
    pub fn new(
        client: &Client,
        name: &str,
        reconstructor: impl Fn(&A) -> Result<T, Cause> + Send + Sync + 'static,
    ) -> Self {
        Self(Cells::new(client, name, Box::new(reconstructor)).into())
    }

    /// A pointer whose value is built when it is first read.
    pub fn unique(&self, argument: A) -> Result<SoftPtr<A, T>> {
        // A forked child has its parent's random state, so the process and the time go in too.
        let moment = (std::process::id(), SystemTime::now());
        let id = [(); 2].map(|()| RandomState::new().hash_one(moment).to_le_bytes());
        Ok(SoftPtr { key: self.0.key(&id)?, cells: self.0.clone(), argument })
    }

    /// The same for several owners.
    pub fn shared(&self, argument: A) -> Result<SharedSoftPtr<A, T>> {
        self.unique(argument).map(|pointer| SharedSoftPtr(pointer.into()))
    }

    /// As [`SoftMap::set_expiry`](crate::SoftMap::set_expiry).
    pub fn set_expiry(&self, expiry: Expiry) {
        self.0.set_expiry(expiry);
    }

    /// As [`SoftMap::set_verifying`](crate::SoftMap::set_verifying).
    pub fn set_verifying(&self, verifies: bool) {
        self.0.set_verifying(verifies);
    }

    /// How its pointers have been used.
    pub fn usage(&self) -> Usage {
        self.0.usage()
    }
}

impl<A, T: Serialize + DeserializeOwned + PartialEq> SoftPtr<A, T> {
    /// The cached value, or else a rebuilt one.
    pub fn read(&self) -> Result<T> {
        self.cells.read(&self.key, &self.argument)
    }

    /// Replaces the cached value.
    pub fn write(&self, value: &T) -> Result<()> {
        self.cells.write(&self.key, value)
    }

    /// Replaces the value if it equals `current`, and otherwise returns what it is.
    pub fn compare_exchange(&self, current: &T, new: &T) -> Result<Result<(), T>> {
        self.cells.compare_exchange(&self.key, &self.argument, current, new)
    }
}

impl<A, T> Drop for SoftPtr<A, T> {
    fn drop(&mut self) {
        // What cannot be freed now is evicted later.
        let _ = self.cells.free(&self.key);
    }
}

impl<A, T> Clone for SharedSoftPtr<A, T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<A, T> Deref for SharedSoftPtr<A, T> {
    type Target = SoftPtr<A, T>;

    fn deref(&self) -> &SoftPtr<A, T> {
        &self.0
    }
}
