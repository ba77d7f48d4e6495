//! When items were last used over a socket. The heap does not record that, since it would cost
//! every item four bytes and every read a write.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const SLOT_BITS: u32 = 14;

/// Knows items by their cas token, and forgets one when another takes its slot.
pub struct Recency(Box<[AtomicU64]>);

impl Default for Recency {
    fn default() -> Self {
        Self((0..1 << SLOT_BITS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl Recency {
    pub(crate) fn note(&self, cas: u64, now: u32) {
        let (slot, tag) = self.slot(cas);
        let word = tag << 32 | u64::from(now);
        if slot.load(Relaxed) != word {
            slot.store(word, Relaxed);
        }
    }

    /// Zero if it is not known.
    pub(crate) fn idle_seconds(&self, cas: u64, now: u32) -> u32 {
        let (slot, tag) = self.slot(cas);
        let word = slot.load(Relaxed);
        if word >> 32 == tag { now.saturating_sub(word as u32) } else { 0 }
    }

    fn slot(&self, cas: u64) -> (&AtomicU64, u64) {
        let hash = cas.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (&self.0[(hash >> (64 - SLOT_BITS)) as usize], hash << SLOT_BITS >> 32 | 1)
    }
}
