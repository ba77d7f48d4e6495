//! When to look at the log's files again, so that rot is found while the heap can still make up for it.

use std::time::{Duration, Instant};

use crate::Log;

const BYTES_PER_SECOND: f64 = (2 << 20) as f64;
/// Between the end of one pass and the start of the next.
const PAUSE: Duration = Duration::from_secs(30);
/// Looking for lost files takes no more than this fraction of the time.
const LISTING_SHARE: u32 = 100;
const REMOTE_LISTING_PERIOD: Duration = Duration::from_secs(60);

pub(crate) struct Scrub {
    /// The segments from this number on have yet to be read in this pass.
    next_segment: u64,
    pub read_at: Instant,
    list_at: Instant,
}

impl Scrub {
    pub fn new() -> Self {
        Self { next_segment: 0, read_at: Instant::now() + PAUSE / 6, list_at: Instant::now() }
    }

    /// Has the replicas read one segment, if that is due.
    pub fn read_on(&mut self, log: &Log) {
        if Instant::now() < self.read_at {
            return;
        }
        let next = log.digest.segments.iter().find(|it| it.number >= self.next_segment);
        let pause = next.map_or(PAUSE, |segment| {
            log.verify_in_step(segment.number);
            Duration::from_secs_f64(segment.bytes as f64 / BYTES_PER_SECOND)
        });
        self.next_segment = next.map_or(0, |segment| segment.number + 1);
        self.read_at = Instant::now() + pause;
    }

    pub fn is_listing_due(&self) -> bool {
        Instant::now() >= self.list_at
    }

    pub fn note_listing(&mut self, began: Instant, is_remote: bool) {
        let least = if is_remote { REMOTE_LISTING_PERIOD } else { Duration::ZERO };
        self.list_at = began + (began.elapsed() * LISTING_SHARE).max(least);
    }
}
