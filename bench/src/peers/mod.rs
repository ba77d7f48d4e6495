//! The caches under test, behind one interface. Every one copies values out.

mod floor;
mod in_process;
mod libkv;
mod lmdb;
mod memcached;
mod redis;

use anyhow::Result;

pub use floor::Floor;
pub use in_process::{quick_cache, segcache};
pub use lmdb::Lmdb;
pub use memcached::Memcached;
pub use redis::Redis;

use crate::workload::Key;

pub trait Cache {
    /// The value's length, if there is one.
    fn get(&mut self, key: &[u8], out: &mut [u8]) -> Result<Option<usize>>;
    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()>;
    /// Whether there was an item.
    fn delete(&mut self, key: &[u8]) -> Result<bool>;

    /// By default a get and a set, which are not atomic together.
    fn incr(&mut self, key: &[u8]) -> Result<bool> {
        let mut count = [0; 8];
        let found = self.get(key, &mut count)?.is_some();
        self.set(key, &(u64::from_le_bytes(count) + 1).to_le_bytes()).map(|()| found)
    }

    /// Makes what [`Cache::incr`] needs.
    fn set_counter(&mut self, key: &[u8]) -> Result<()> {
        self.set(key, b"00000000")
    }

    /// Returns how many were found.
    fn get_many(&mut self, keys: &[Key], out: &mut Vec<u8>) -> Result<usize> {
        keys.iter().map(|key| Ok(usize::from(self.get(key, out)?.is_some()))).sum()
    }
}
