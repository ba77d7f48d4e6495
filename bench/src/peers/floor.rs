//! The least that a lookup in shared memory can cost: a hash, a slot, a comparison and a copy. It
//! has no locks, expiry, eviction or crash safety, and one size of value.

use std::os::fd::AsFd;

use anyhow::Result;
use kv_heap::{Access, GRANULE_BYTES, Mapping};
use rapidhash::v3::{DEFAULT_RAPID_SECRETS, rapidhash_v3_nano_inline};

use super::Cache;
use crate::workload::Key;

/// A slot is a tag, whether the item is there, and the number of its record from one.
const TAG: u64 = !0 << 33;
const PRESENT: u64 = 1 << 32;

pub struct Floor {
    slots: &'static mut [u64],
    records: &'static mut [u8],
    record_bytes: usize,
    used: usize,
    _mapping: Mapping,
}

impl Floor {
    pub fn new(keys: usize, value_bytes: usize) -> Result<Self> {
        let (slots, record_bytes) =
            ((2 * keys).next_power_of_two(), (size_of::<Key>() + value_bytes).next_multiple_of(8));
        let bytes = (8 * slots + (keys + 1) * record_bytes).next_multiple_of(GRANULE_BYTES);
        let file = tempfile::tempfile_in("/dev/shm")?;
        nix::fcntl::posix_fallocate(&file, 0, bytes as i64)?;
        let mapping = Mapping::new(file.as_fd(), bytes, Access::ReadWrite)?;
        // As for libkv's own heap, where the kernel can.
        let _ = mapping.collapse(0..bytes);
        let start = mapping.region().start();
        // SAFETY: the file has no name and so is ours alone, the parts are disjoint, and they never
        // leave this struct, which keeps them mapped.
        let (slots, records) = unsafe {
            use std::slice::from_raw_parts_mut as part;
            (part(start.cast(), slots), part(start.add(8 * slots), bytes - 8 * slots))
        };
        Ok(Self { slots, records, record_bytes, used: 0, _mapping: mapping })
    }

    #[inline(always)]
    fn record(&self, slot: u64) -> usize {
        slot as u32 as usize * self.record_bytes
    }

    /// The key's slot, or the empty one where it would go, and its tag.
    #[inline(always)]
    fn find(&self, key: &[u8]) -> (usize, u64) {
        let key: &Key = key.try_into().expect("all keys have one length");
        let hash = rapidhash_v3_nano_inline::<true, false>(key, &DEFAULT_RAPID_SECRETS);
        let mut index = hash as usize;
        loop {
            index &= self.slots.len() - 1;
            let slot = self.slots[index];
            if slot == 0
                || (slot ^ hash) & TAG == 0
                    && self.records[self.record(slot)..].first_chunk() == Some(key)
            {
                return (index, hash & TAG);
            }
            index += 1;
        }
    }
}

impl Cache for Floor {
    fn get(&mut self, key: &[u8], out: &mut [u8]) -> Result<Option<usize>> {
        let slot = self.slots[self.find(key).0];
        Ok((slot & PRESENT != 0).then(|| {
            out.copy_from_slice(&self.records[self.record(slot) + key.len()..][..out.len()]);
            out.len()
        }))
    }

    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let (index, tag) = self.find(key);
        if self.slots[index] == 0 {
            self.used += 1;
            self.slots[index] = tag | self.used as u64;
            self.records[self.used * self.record_bytes..][..key.len()].copy_from_slice(key);
        }
        if self.slots[index] & PRESENT == 0 {
            self.slots[index] |= PRESENT;
        }
        let start = self.record(self.slots[index]) + key.len();
        self.records[start..][..value.len()].copy_from_slice(value);
        Ok(())
    }

    fn delete(&mut self, key: &[u8]) -> Result<bool> {
        let index = self.find(key).0;
        let slot = self.slots[index];
        self.slots[index] &= !PRESENT;
        Ok(slot & PRESENT != 0)
    }
}
