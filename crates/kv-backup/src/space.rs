//! How much room the log has, by its ratio and by its disks.

use kv_store::{Counter, Store};

/// An entry is never larger than its record in the heap by more than this.
const ENTRY_EXCESS_BYTES: u64 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuning {
    pub segment_bytes: u64,
    /// The most that live entries can take.
    pub heap_bytes: u64,
    pub limit_bytes: u64,
}

impl Tuning {
    /// For a log of at most `ratio` times the heap's size.
    pub fn new(heap_bytes: usize, ratio: f64) -> Self {
        let heap_bytes = heap_bytes as u64;
        let segment_bytes = segment_bytes_for(heap_bytes);
        Self { segment_bytes, heap_bytes, limit_bytes: (heap_bytes as f64 * ratio) as u64 }
    }
}

/// Cleaning a segment delays a sync, and the digest lists them all.
pub(crate) fn segment_bytes_for(heap_bytes: u64) -> u64 {
    (heap_bytes / 32).min(16 << 20).max(heap_bytes / 4096)
}

/// The limits for one round. Each method takes the log's present size.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Space {
    pub segment_bytes: u64,
    /// The most that live entries take.
    pub live_bytes: u64,
    /// For the log and the reserve together.
    limit_bytes: u64,
    largest_value_bytes: u64,
    /// Whether the limit is that of a disk, so that the heap's items may not fit at all.
    pub is_disk_bound: bool,
}

impl Space {
    /// The log keeps within the smallest disk that holds it with ease. Smaller ones are left behind,
    /// unless no other is left.
    pub fn of(tuning: &Tuning, store: &Store, capacities: impl Iterator<Item = u64>) -> Self {
        let total = |counter| store.total(counter).cast_signed().max(0) as u64;
        let live_bytes = total(Counter::Bytes) + ENTRY_EXCESS_BYTES * total(Counter::Items);
        let capacities: Vec<_> = capacities.collect();
        let easy =
            capacities.iter().filter(|&&bytes| bytes > 2 * live_bytes + 8 * tuning.segment_bytes);
        let capacity = easy.min().or(capacities.iter().max()).copied().unwrap_or(u64::MAX);
        let is_disk_bound = capacity < tuning.limit_bytes;
        // Moving a value takes room for a second copy. Half of what the log can spare is kept for that.
        let spare_bytes = match is_disk_bound {
            true => capacity.min(tuning.heap_bytes) / 4,
            false => {
                (tuning.limit_bytes - tuning.heap_bytes).saturating_sub(5 * tuning.segment_bytes)
            }
        };
        Self {
            segment_bytes: tuning.segment_bytes.min((capacity / 32).max(4096)),
            live_bytes: if is_disk_bound { live_bytes } else { tuning.heap_bytes },
            limit_bytes: tuning.limit_bytes.min(capacity),
            largest_value_bytes: (store.settings().max_value_bytes as u64).min(spare_bytes / 2),
            is_disk_bound,
        }
    }

    /// Enough to clean one segment after somebody else has filled the disk.
    pub fn reserve_bytes(&self) -> u64 {
        2 * self.segment_bytes
    }

    pub fn most_log_bytes(&self) -> u64 {
        self.limit_bytes.saturating_sub(self.reserve_bytes())
    }

    /// What is left for new items. Cleaning and tombstones need some room of their own.
    pub fn room(&self, used_bytes: u64) -> u64 {
        let kept = 3 * self.segment_bytes + self.largest_value_bytes;
        self.most_log_bytes().saturating_sub(used_bytes + kept)
    }

    pub fn is_short(&self, used_bytes: u64) -> bool {
        let slack = self.limit_bytes.saturating_sub(self.live_bytes);
        self.room(used_bytes) < (slack / 4).max(self.segment_bytes)
    }

    /// On a small disk, the log can be short of room with nothing dead in it.
    pub fn has_dead(&self, used_bytes: u64) -> bool {
        !self.is_disk_bound
            || used_bytes > self.live_bytes + (used_bytes / 32).max(self.segment_bytes / 2)
    }

    pub fn is_full(&self, used_bytes: u64) -> bool {
        self.is_disk_bound && self.room(used_bytes) < self.segment_bytes / 4
    }

    /// While cleaning wins nothing, writers are slowed so that the room outlasts any run of live segments.
    pub fn allowance(&self, used_bytes: u64, won_bytes: u64, heap_bytes: u64) -> u64 {
        let room = self.room(used_bytes);
        let paced = won_bytes + room / (self.live_bytes / self.segment_bytes).max(1);
        let is_cleaning = self.is_short(used_bytes) && self.has_dead(used_bytes);
        (room / 2).min(if is_cleaning { paced } else { heap_bytes / 4 })
    }
}
