//! Cas tokens as socket clients see them. They are the heap's own, except that all are zero under
//! `-C`, and that an item which was written with `E` has the token that its writer chose.

use kv_store::{Amendment, Declined, Error, Expiry, Item, Outcome, Writer};

use crate::aliases::Alias;
use crate::exchange::Exchange;

/// These match no item, and are below and above every token in the heap.
const OLDER: u64 = 1;
const NEWER: u64 = u64::MAX;
/// A key gets no new alias while we have its lock, so the third read is the last.
const ATTEMPTS: usize = 3;

/// What a write returns, if it gives the item a new token.
pub(crate) trait Written {
    fn cas(&self) -> u64;
}

impl Written for Item {
    fn cas(&self) -> u64 {
        self.cas
    }
}

impl Written for kv_store::Counted {
    fn cas(&self) -> u64 {
        self.item.cas
    }
}

impl Exchange<'_> {
    /// For an item that has just been written without `E`.
    pub(crate) fn token(&self, cas: u64) -> u64 {
        if self.rules.cas { cas } else { 0 }
    }

    /// An alias can be lost, and its item must then go too. So the pool has to be a mere cache.
    pub(crate) fn allows_aliases(&self) -> bool {
        self.store.settings().evict && self.store.journal().is_none()
    }

    /// What to compare in the heap, for a token that a client has sent. If the item changes before
    /// that, the comparison fails.
    pub(crate) fn token_in_heap(&self, key: &[u8], sent: u64) -> u64 {
        if !self.rules.cas {
            return 0;
        }
        let is_current = |alias: &Alias| self.store.has_token(self.store.hash(key), alias.cas);
        match self.aliases.get(key, self.store).filter(is_current) {
            None if self.lacks_alias(key, sent) => NEWER,
            None => sent,
            // A direct client may have passed the heap's own on.
            Some(Alias { cas, chosen }) if sent == chosen || sent == cas => cas,
            Some(Alias { chosen, .. }) if sent < chosen => OLDER,
            Some(_) => NEWER,
        }
    }

    /// Whether the item's chosen token is lost, and `sent` is not the heap's. Any version would look older
    /// than the heap's token, so that `I` would store over the item.
    fn lacks_alias(&self, key: &[u8], sent: u64) -> bool {
        let is_aliased =
            |item: Item| item.cas != sent && self.store.is_aliased(self.store.hash(key), item.cas);
        self.allows_aliases()
            && self.store.reader(()).head(key).is_ok_and(|item| item.is_some_and(is_aliased))
    }

    /// Writes, and makes `chosen` the item's token if there is one.
    pub(crate) fn write_as<T: Written>(
        &self,
        key: &[u8],
        chosen: Option<u64>,
        write: impl FnOnce(&Writer<'_>) -> Outcome<T>,
    ) -> Outcome<T> {
        let Some(chosen) = chosen else { return write(self.writer) };
        let key_hash = self.store.hash(key);
        let mut shard = self.aliases.lock(key_hash);
        let outcome = self.writer.aliasing(write)??;
        if let Ok(written) = &outcome {
            shard.insert(key_hash, Alias { cas: written.cas(), chosen }, self.store);
        }
        Ok(outcome)
    }

    /// Reads an item together with its token. `read` may be repeated, and must not use `E`.
    pub(crate) fn with_token(
        &mut self,
        key: &[u8],
        mut read: impl FnMut(&mut Self) -> Result<Option<Item>, Error>,
    ) -> Result<Option<(Item, u64)>, Error> {
        let (aliases, mut locked) = (self.aliases, None);
        for _ in 0..ATTEMPTS {
            let Some(item) = read(self)? else { return Ok(None) };
            let key_hash = self.store.hash(key);
            if !self.rules.cas || !self.store.is_aliased(key_hash, item.cas) {
                return Ok(Some((item, self.token(item.cas))));
            }
            let shard = locked.get_or_insert_with(|| aliases.lock(key_hash));
            match shard.chosen(key_hash, item.cas) {
                Some(chosen) => return Ok(Some((item, chosen))),
                // The pool's settings have changed since the item was written.
                None if !self.allows_aliases() => return Ok(Some((item, item.cas))),
                // The heap's token would pass for a very new version, and keep updates out.
                None => self.evict(key, item.cas)?,
            }
        }
        Err(Error::Contended)
    }

    /// For lists of items, which change nothing. Zero if the alias is lost.
    pub(crate) fn listed_token(&self, key: &[u8], item: &Item) -> u64 {
        let key_hash = self.store.hash(key);
        if !self.rules.cas || !self.store.is_aliased(key_hash, item.cas) {
            return self.token(item.cas);
        }
        let otherwise = if self.allows_aliases() { 0 } else { item.cas };
        self.aliases.lock(key_hash).chosen(key_hash, item.cas).unwrap_or(otherwise)
    }

    fn evict(&self, key: &[u8], cas: u64) -> Result<(), Error> {
        let expire = Amendment { expiry: Some(Expiry::At(1)), ..Amendment::default() };
        let decide =
            |item: &Item| if item.cas == cas { Ok(expire) } else { Err(Declined::Changed) };
        self.writer.amend(key, decide).map(drop)
    }
}
