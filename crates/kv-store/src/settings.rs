//! The settings that the bookkeeper publishes in the header, for all clients to follow.

use std::sync::atomic::Ordering::Relaxed;

use crate::Store;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub max_value_bytes: usize,
    pub evict: bool,
    /// Whether to time the gap between a miss and the set that follows.
    pub time_misses: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { max_value_bytes: 1 << 20, evict: true, time_misses: false }
    }
}

impl Store {
    pub fn configure(&self, settings: Settings) {
        self.header.max_value_bytes.store(settings.max_value_bytes as u64, Relaxed);
        self.header.evict.store(settings.evict.into(), Relaxed);
        self.header.times_misses.store(settings.time_misses.into(), Relaxed);
    }

    pub fn settings(&self) -> Settings {
        let time_misses = self.header.times_misses.load(Relaxed) != 0;
        Settings { max_value_bytes: self.max_value_bytes(), evict: self.evicts(), time_misses }
    }

    #[inline]
    pub fn max_value_bytes(&self) -> usize {
        (self.header.max_value_bytes.load(Relaxed) as usize)
            .min(self.geometry.largest_value_bytes())
    }

    #[inline(always)]
    pub(crate) fn allows_value_of(&self, len: usize) -> bool {
        len as u64 <= self.header.max_value_bytes.load(Relaxed)
    }

    pub(crate) fn evicts(&self) -> bool {
        self.header.evict.load(Relaxed) != 0
    }
}
