//! Items that socket clients know by a cas token of their own choice, an *alias*.
//!
//! Flushes, the backup and libkv 0.1 all need tokens that rise, so such an item gets one as any other
//! does, and the server keeps the alias. All that the heap has to say is that there is one. The low
//! bits of a token are those of its key's hash, and an aliased item's token is one less than that.
//! Whatever keeps a token keeps this too: a touch by libkv 0.1, a resize, a restore.

use std::cell::{Cell, RefCell};

use crate::lookup::settled;
use crate::{Error, Retrying, Store, Writer};

/// The smallest heap has this many, so every heap's tokens have at least as much of the hash.
const FEWEST_BUCKETS: u64 = 512;

impl Store {
    /// Whether the token was issued by [`Writer::aliasing`].
    pub fn is_aliased(&self, key_hash: u64, cas: u64) -> bool {
        debug_assert!(self.geometry.buckets as u64 >= FEWEST_BUCKETS);
        cas.wrapping_add(1) % FEWEST_BUCKETS == key_hash % FEWEST_BUCKETS
    }

    /// Whether a key with this hash has this token. In doubt, it has.
    pub fn has_token(&self, key_hash: u64, cas: u64) -> bool {
        let address = self.index.address_of(key_hash);
        !matches!(settled(|| self.find_where(address, |record| record.cas == cas)), Ok(None))
    }
}

impl Writer<'_> {
    /// Gives `write` a writer whose new tokens say that their items have an alias.
    pub fn aliasing<T>(&self, write: impl FnOnce(&Writer<'_>) -> T) -> Result<T, Error> {
        let Retrying { packs_tightly, has_written, assembly, batch } = &self.retries;
        let mut assembly = assembly.try_borrow_mut().map_err(|_| Error::Damaged)?;
        let mut batch = batch.try_borrow_mut().map_err(|_| Error::Damaged)?;
        let retries = Retrying {
            packs_tightly: packs_tightly.clone(),
            has_written: Cell::new(has_written.get()),
            assembly: RefCell::new(&mut assembly),
            batch: RefCell::new(&mut batch),
        };
        let writer = Writer { commit: self.commit.with_aliased_tokens(), retries };
        let result = write(&writer);
        has_written.set(writer.retries.has_written.get());
        Ok(result)
    }
}
