//! The map, and the cells that all the structures are made of.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use libkv_client::{Client, Expiry, Write};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::usage::Meter;
use crate::{Cause, Error, Result, Usage};

const EXCHANGE_ATTEMPTS: usize = 1000;

type Reconstructor<A, T> = Box<dyn Fn(&A) -> Result<T, Cause> + Send + Sync>;

/// Values of one type, each under a cache key and rebuilt from an argument.
pub(crate) struct Cells<A, T> {
    client: Client,
    name: String,
    reconstructor: Reconstructor<A, T>,
    verifies: AtomicBool,
    meter: Meter,
}

fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_allocvec(value).map_err(|error| Error::Encoding(error.to_string().into()))
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        Ok(_) => Err(Error::Encoding("it is of another type".into())),
        Err(error) => Err(Error::Encoding(error.to_string().into())),
    }
}

impl<A, T> Cells<A, T> {
    pub fn new(client: &Client, name: &str, reconstructor: Reconstructor<A, T>) -> Self {
        let verifies = std::env::var_os("KV_SOFT_VERIFY").is_some_and(|value| value == "1").into();
        Self {
            client: client.clone(),
            name: name.into(),
            reconstructor,
            verifies,
            meter: Meter::default(),
        }
    }

    pub fn key(&self, id: &impl Serialize) -> Result<Vec<u8>> {
        Ok([&b"soft:"[..], &encode(&(&self.name, id))?].concat())
    }

    pub fn free(&self, key: &[u8]) -> Result<()> {
        Ok(self.client.delete(key).map(drop)?)
    }

    pub fn usage(&self) -> Usage {
        self.meter.usage(&self.name)
    }

    pub fn set_verifying(&self, verifies: bool) {
        self.verifies.store(verifies, Relaxed);
    }

    fn rebuild(&self, argument: &A) -> Result<T> {
        let began = Instant::now();
        let value = (self.reconstructor)(argument).map_err(Error::Rebuild)?;
        self.meter.count_rebuild(began.elapsed());
        Ok(value)
    }
}

impl<A, T: Serialize + DeserializeOwned + PartialEq> Cells<A, T> {
    pub fn read(&self, key: &[u8], argument: &A) -> Result<T> {
        self.meter.count_read();
        let mut rebuilt = None;
        let bytes = self.client.get_or_compute(key, Expiry::Never, || {
            encode(rebuilt.insert(self.rebuild(argument)?))
        })?;
        if let Some(value) = rebuilt {
            return Ok(value);
        }
        let cached = decode(&bytes)?;
        if self.verifies.load(Relaxed)
            && cached != (self.reconstructor)(argument).map_err(Error::Rebuild)?
        {
            return Err(Error::Mismatch { key: key.into() });
        }
        Ok(cached)
    }

    /// A value that the cache cannot take is as good as evicted, once the old one has gone.
    pub fn write(&self, key: &[u8], value: &T) -> Result<()> {
        self.client.set(key, encode(value)?).or_else(|_| self.free(key))
    }

    pub fn compare_exchange(
        &self,
        key: &[u8],
        argument: &A,
        current: &T,
        new: &T,
    ) -> Result<Result<(), T>> {
        let bytes = encode(new)?;
        self.meter.count_read();
        for _ in 0..EXCHANGE_ATTEMPTS {
            let (found, how) = match self.client.get(key)? {
                Some(item) => (decode(&item.value)?, Write::set().cas(item.meta.cas)),
                None => (self.rebuild(argument)?, Write::add()),
            };
            if found != *current {
                return Ok(Err(found));
            }
            if self.client.store(key, &bytes, how)?.is_stored() {
                return Ok(Ok(()));
            }
        }
        Err(libkv_client::Error::Contended.into())
    }
}

/// A map in which every key has a value. All processes that use one name share it, so they must
/// agree on its types: put a version in the name. Name and key may take about 240 bytes together.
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

    /// Frees the cached value, so that the next read rebuilds it.
    pub fn forget(&self, key: &K) -> Result<()> {
        self.0.free(&self.0.key(key)?)
    }

    /// Whether to compare every hit with a rebuilt value, and fail with [`Error::Mismatch`].
    pub fn set_verifying(&self, verifies: bool) {
        self.0.set_verifying(verifies);
    }

    /// How it has been used.
    pub fn usage(&self) -> Usage {
        self.0.usage()
    }
}
