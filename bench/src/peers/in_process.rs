//! Caches that only the threads of one process can share.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use segcache::{Policy, Segcache, Value};

use super::Cache;
use crate::workload::Key;

/// It has room for all keys, so it never evicts. Keys lie in its table, and values behind a pointer.
pub fn quick_cache(keys: usize) -> impl Cache {
    quick_cache::sync::Cache::<Key, Arc<[u8]>>::new(2 * keys)
}

impl Cache for quick_cache::sync::Cache<Key, Arc<[u8]>> {
    fn get(&mut self, key: &[u8], out: &mut [u8]) -> Result<Option<usize>> {
        Ok(Self::get(self, <&Key>::try_from(key)?).map(|value| copy_out(&value, out)))
    }

    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.insert(key.try_into()?, value.into());
        Ok(())
    }

    fn delete(&mut self, key: &[u8]) -> Result<bool> {
        Ok(self.remove(<&Key>::try_from(key)?).is_some())
    }
}

pub fn segcache(keys: usize, heap_mib: usize) -> Result<impl Cache> {
    let policy = Policy::Merge { max: 8, merge: 4, compact: 2 };
    let builder =
        Segcache::builder().hash_power((2 * keys).next_power_of_two().ilog2().max(14) as u8 + 1);
    Ok(builder.heap_size(heap_mib << 20).eviction(policy).build()?)
}

impl Cache for Segcache {
    fn get(&mut self, key: &[u8], out: &mut [u8]) -> Result<Option<usize>> {
        Ok(Self::get(self, key).map(|item| match item.value() {
            Value::Bytes(value) => copy_out(value, out),
            Value::U64(number) => copy_out(&number.to_le_bytes(), out),
        }))
    }

    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.insert(key, value, None, Duration::ZERO)?)
    }

    fn delete(&mut self, key: &[u8]) -> Result<bool> {
        Ok(Self::delete(self, key))
    }

    fn incr(&mut self, key: &[u8]) -> Result<bool> {
        Ok(self.wrapping_add(key, 1).is_ok())
    }

    fn set_counter(&mut self, key: &[u8]) -> Result<()> {
        Ok(self.insert(key, 0u64, None, Duration::ZERO)?)
    }
}

pub(super) fn copy_out(value: &[u8], out: &mut [u8]) -> usize {
    out[..value.len()].copy_from_slice(value);
    value.len()
}
