//! The cells that all the structures are made of.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use libkv_client::internal::{Computation, Lookup, find_or_begin};
use libkv_client::{Client, Expiry, Write};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::{Codec, Encoded, Key};
use crate::usage::Meter;
use crate::{Cause, Error, Result, Usage};

const EXCHANGE_ATTEMPTS: usize = 1000;

type Reconstructor<A, T> = Box<dyn Fn(&A) -> Result<T, Cause> + Send + Sync>;

/// Values of one type, each under a cache key and rebuilt from an argument.
pub(crate) struct Cells<A, T> {
    client: Client,
    name: String,
    reconstructor: Reconstructor<A, T>,
    codec: Codec<T>,
    expiry: AtomicExpiry,
    verifies: AtomicBool,
    meter: Meter,
}

/// The variant, and then its seconds. A lock could be left held by a fork.
#[derive(Default)]
struct AtomicExpiry(AtomicU64);

impl AtomicExpiry {
    fn set(&self, expiry: Expiry) {
        let (variant, seconds) = match expiry {
            Expiry::In(seconds) => (1, seconds),
            Expiry::At(second) => (2, second),
            _ => (0, 0),
        };
        self.0.store(variant << 32 | u64::from(seconds), Relaxed);
    }

    fn get(&self) -> Expiry {
        let word = self.0.load(Relaxed);
        match word >> 32 {
            1 => Expiry::In(word as u32),
            2 => Expiry::At(word as u32),
            _ => Expiry::Never,
        }
    }
}

impl<A, T> Cells<A, T> {
    pub fn new(client: &Client, name: &str, reconstructor: Reconstructor<A, T>) -> Self {
        let verifies = std::env::var_os("KV_SOFT_VERIFY").is_some_and(|value| value == "1").into();
        Self {
            client: client.clone(),
            name: name.into(),
            reconstructor,
            codec: Codec::new(),
            expiry: AtomicExpiry::default(),
            verifies,
            meter: Meter::default(),
        }
    }

    pub fn key(&self, id: &impl Serialize) -> Result<Key> {
        Key::new(&self.name, id)
    }

    pub fn free(&self, key: &Key) -> Result<()> {
        Ok(self.client.delete(&key.bytes).map(drop)?)
    }

    pub fn usage(&self) -> Usage {
        self.meter.usage(&self.name)
    }

    pub fn set_expiry(&self, expiry: Expiry) {
        self.expiry.set(expiry);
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

    fn how_to_store(&self, value: &Encoded) -> Write {
        Write::set().flags(value.flags).expiry(self.expiry.get())
    }
}

impl<A, T: Serialize + DeserializeOwned + PartialEq> Cells<A, T> {
    /// The cached value, with its cas token. One of another type counts as a miss.
    fn look_up<'a>(&'a self, key: &'a Key) -> Result<Lookup<'a, (T, u64)>> {
        Ok(find_or_begin(&self.client, &key.bytes, |item| {
            Some((self.codec.decode(key, &item.value, item.meta.flags)?, item.meta.cas))
        })?)
    }

    /// A value that cannot be stored is as good as evicted.
    fn keep_rebuilt(&self, computation: Computation<'_>, key: &Key, value: &T) -> Result<()> {
        if let Some(Encoded { bytes, flags }) = self.codec.encode(key, value)? {
            let _ = computation.finish(&bytes, flags, self.expiry.get());
        }
        Ok(())
    }

    pub fn read(&self, key: &Key, argument: &A) -> Result<T> {
        self.meter.count_read();
        let cached = match self.look_up(key)? {
            Lookup::Found((cached, _)) => cached,
            Lookup::Missing(computation) => {
                let rebuilt = self.rebuild(argument)?;
                self.keep_rebuilt(computation, key, &rebuilt)?;
                return Ok(rebuilt);
            }
        };
        if self.verifies.load(Relaxed)
            && cached != (self.reconstructor)(argument).map_err(Error::Rebuild)?
        {
            return Err(Error::Mismatch { key: key.bytes.clone() });
        }
        Ok(cached)
    }

    /// A value that the cache cannot take is as good as evicted, once the old one has gone.
    pub fn write(&self, key: &Key, value: &T) -> Result<()> {
        let Some(value) = self.codec.encode(key, value)? else { return self.free(key) };
        let stored = self.client.store(&key.bytes, &value.bytes, self.how_to_store(&value));
        stored.map(drop).or_else(|_| self.free(key))
    }

    pub fn compare_exchange(
        &self,
        key: &Key,
        argument: &A,
        current: &T,
        new: &T,
    ) -> Result<Result<(), T>> {
        let new = self.codec.encode(key, new)?;
        let new = new.ok_or_else(|| Error::Encoding("it would come back changed".into()))?;
        self.meter.count_read();
        for _ in 0..EXCHANGE_ATTEMPTS {
            let is_stored = match self.look_up(key)? {
                Lookup::Found((cached, _)) if cached != *current => return Ok(Err(cached)),
                Lookup::Found((_, cas)) => {
                    let how = self.how_to_store(&new).cas(cas);
                    self.client.store(&key.bytes, &new.bytes, how)?.is_stored()
                }
                Lookup::Missing(computation) => {
                    let rebuilt = self.rebuild(argument)?;
                    if rebuilt != *current {
                        self.keep_rebuilt(computation, key, &rebuilt)?;
                        return Ok(Err(rebuilt));
                    }
                    computation.finish(&new.bytes, new.flags, self.expiry.get())?
                }
            };
            if is_stored {
                return Ok(Ok(()));
            }
        }
        Err(libkv_client::Error::Contended.into())
    }
}
