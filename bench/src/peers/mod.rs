//! The caches under test, behind one interface. Every one copies values out.

mod libkv;
mod memcached;

use anyhow::Result;

pub use memcached::Memcached;

pub trait Cache {
    /// The value's length, if there is one.
    fn get(&mut self, key: &[u8], out: &mut [u8]) -> Result<Option<usize>>;
    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()>;
    /// Whether there was an item.
    fn delete(&mut self, key: &[u8]) -> Result<bool>;
    fn incr(&mut self, key: &[u8]) -> Result<bool>;
}
