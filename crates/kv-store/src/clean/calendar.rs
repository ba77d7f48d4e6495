//! Decides when a segment is next worth scanning for expired items.

use crate::log::NEVER;

/// A scan is due at most this long after an item has expired.
const HORIZON_SECONDS: usize = 60;
/// A segment is scanned sooner if this fraction of it has expired.
const WORTHWHILE_SHARE: usize = 32;

pub(super) struct Calendar {
    now: u32,
    bytes: usize,
    earliest: u32,
    /// When the parts that earlier steps have scanned are due.
    rest_due: u32,
    /// How many bytes expire in each of the coming seconds.
    expiring: [u32; HORIZON_SECONDS],
}

impl Calendar {
    pub fn new(now: u32) -> Self {
        Self { now, bytes: 0, earliest: NEVER, rest_due: NEVER, expiring: [0; HORIZON_SECONDS] }
    }

    pub fn add(&mut self, bytes: usize, expires: u32) {
        self.bytes += bytes;
        if expires != 0 {
            self.earliest = self.earliest.min(expires);
            if let Some(count) = self.expiring.get_mut(expires.saturating_sub(self.now) as usize) {
                *count += bytes as u32;
            }
        }
    }

    /// Includes what earlier steps have found.
    pub fn add_rest(&mut self, bytes: usize, due: u32) {
        self.bytes += bytes;
        self.rest_due = self.rest_due.min(due);
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn next_due(&self) -> u32 {
        let mut expired = 0;
        let worthwhile = self.expiring.iter().position(|&bytes| {
            expired += bytes as usize;
            expired > self.bytes / WORTHWHILE_SHARE
        });
        let wait = worthwhile.unwrap_or(HORIZON_SECONDS).max(1);
        self.now.saturating_add(wait as u32).max(self.earliest).min(self.rest_due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn due(records: &[(usize, u32)]) -> u32 {
        let mut calendar = Calendar::new(1000);
        records.iter().for_each(|&(bytes, expires)| calendar.add(bytes, expires));
        calendar.next_due()
    }

    #[test]
    fn a_scan_comes_when_it_pays_and_never_much_later_than_an_expiry() {
        assert_eq!(due(&[(100, 0)]), NEVER);
        assert_eq!(due(&[(100, 5000)]), 5000);
        assert_eq!(due(&[(1, 1002), (100, 1010), (100, 0)]), 1010);
        assert_eq!(due(&[(1, 1002), (100, 0)]), 1060);
    }
}
