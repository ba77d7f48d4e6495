use std::io;

use kv_heap::{Access, GRANULE_BYTES, Region};

use crate::gate::release;
use crate::{Gate, Inside};

/// Private memory behind the gate. Pages cost nothing until they are touched.
pub struct Buffer(Region);

impl Buffer {
    pub fn new(gate: Gate, min_len: usize) -> io::Result<Self> {
        let region = Region::reserve(min_len)?;
        region.exclude_from_core_dumps()?;
        let len = region.addresses().len();
        region.avoid_huge_pages();
        gate.enclose(&region, len, Access::ReadWrite.protection())?;
        Ok(Self(region))
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.0.addresses().len()
    }

    #[inline]
    pub fn bytes<'a>(&'a mut self, _open: &'a Inside<'_>) -> &'a mut [u8] {
        // SAFETY: the region is mapped, zeroed at first and ours alone.
        unsafe { std::slice::from_raw_parts_mut(self.0.start(), self.capacity()) }
    }

    /// The part that every buffer has.
    #[inline(always)]
    pub fn front<'a>(&'a mut self, _open: &'a Inside<'_>) -> &'a mut [u8; GRANULE_BYTES] {
        // SAFETY: as above, and a region has one granule at least.
        unsafe { &mut *self.0.start().cast() }
    }

    pub(crate) fn start(&self) -> *const u8 {
        self.0.start()
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        release(self.0.addresses());
    }
}
