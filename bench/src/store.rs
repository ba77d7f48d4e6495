//! A heap with eviction off, filled to a given utilisation.
//!
//! The log is the heap less its index and fixed tables. Utilisation is its share of live records.

use anyhow::Result;
use libkv_client::Client;

use crate::server::{Bookkeeper, stat};
use crate::shifts::LARGEST_VALUE_BYTES;
use crate::workload::{Key, key};

pub struct Store {
    pub client: Client,
    value: Vec<u8>,
    _bookkeeper: Bookkeeper,
}

/// With its header and padding.
pub fn record_bytes(value_bytes: usize) -> usize {
    (16 + size_of::<Key>() + value_bytes).next_multiple_of(8)
}

impl Store {
    pub fn start(heap_mib: usize) -> Result<Self> {
        Self::with_flags(heap_mib, &[])
    }

    pub fn with_flags(heap_mib: usize, flags: &[&str]) -> Result<Self> {
        let bookkeeper = Bookkeeper::start(heap_mib, &[&["-M"], flags].concat())?;
        Ok(Self {
            client: bookkeeper.attach()?,
            value: vec![7; LARGEST_VALUE_BYTES],
            _bookkeeper: bookkeeper,
        })
    }

    pub fn stat(&self, name: &str) -> Result<usize> {
        Ok(stat(&self.client, name)? as usize)
    }

    pub fn log_bytes(&self) -> Result<usize> {
        Ok(self.stat("segments")? * self.stat("segment_bytes")? - self.stat("hash_bytes")?)
    }

    #[inline]
    pub fn set(&self, number: usize, value_bytes: usize) -> Result<()> {
        Ok(self.client.set(key(b"item", number), &self.value[..value_bytes])?)
    }

    /// Returns how many keys that took.
    pub fn fill(&self, percent: usize, value_bytes: usize) -> Result<usize> {
        let mut keys = 0;
        // The index grows meanwhile, so the goal is approached in halves.
        while let missing @ 1.. =
            (self.log_bytes()? * percent / 100 / record_bytes(value_bytes)).saturating_sub(keys)
        {
            let end = keys + missing.div_ceil(2);
            (keys..end).try_for_each(|number| self.set(number, value_bytes))?;
            keys = end;
        }
        Ok(keys)
    }
}
