//! Keeps cleaners and table rebuilds apart, without letting either wait long for the other.
//!
//! A cleaner announces the bucket and then reads its descriptor. A rebuilder flags the descriptor
//! and then reads the announcements. So at least one of them sees the other.

use std::sync::atomic::Ordering::{Release, SeqCst};
use std::time::Duration;

use kv_heap::Owner;
use kv_heap::host::Stopwatch;

use crate::Store;
use crate::crash::{self, Point};
use crate::format::CleanerEntry;
use crate::index::{BucketId, Descriptor};

/// Far longer than a rebuild takes, unless its process is off the CPU.
const REBUILD_GRACE: Duration = Duration::from_micros(500);
const HAZARD_SPINS: u32 = 200;

/// While this lives, the bucket's table is not replaced.
pub(crate) struct Hazard<'a>(&'a CleanerEntry);

impl Drop for Hazard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.hazard.store(0, Release);
    }
}

impl Store {
    #[inline]
    pub(crate) fn announce<'a>(&self, seat: &'a CleanerEntry, bucket: BucketId) -> Hazard<'a> {
        seat.hazard.store(bucket.index() as u64 + 1, SeqCst);
        if self.index.directory_word(bucket).load(SeqCst) & Descriptor::REBUILDING != 0 {
            self.outlast_rebuild(seat, bucket);
        }
        crash::at(Point::HazardAnnounced);
        Hazard(seat)
    }

    #[cold]
    fn outlast_rebuild(&self, seat: &CleanerEntry, bucket: BucketId) {
        let descriptor = self.index.directory_word(bucket);
        seat.hazard.store(0, SeqCst);
        let began = Stopwatch::start();
        while descriptor.load(SeqCst) & Descriptor::REBUILDING != 0
            && began.elapsed() < REBUILD_GRACE
        {
            std::hint::spin_loop();
        }
        seat.hazard.store(bucket.index() as u64 + 1, SeqCst);
        self.cancel_rebuild(bucket);
    }

    /// A rebuild that is under way will fail, since its commit expects the flag.
    pub(crate) fn cancel_rebuild(&self, bucket: BucketId) {
        self.index.directory_word(bucket).fetch_and(!Descriptor::REBUILDING, SeqCst);
    }

    /// A living cleaner that is in this bucket and does not leave at once.
    pub(super) fn lingering_cleaner(&self, bucket: BucketId) -> Option<Owner> {
        self.cleaners.iter().find_map(|seat| {
            for _ in 0..HAZARD_SPINS {
                if seat.hazard.load(SeqCst) != bucket.index() as u64 + 1 {
                    return None;
                }
                std::hint::spin_loop();
            }
            let holder = seat.lock.holder()?;
            // If the seat changed hands while we asked, its new holder will see our flag.
            (!self.liveness.is_dead(holder)).then_some(holder)
        })
    }
}
