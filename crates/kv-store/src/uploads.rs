//! The large values that are being written just now.
//!
//! Their chunks have no head yet. This table keeps cleaners from taking those for orphans, and keeps
//! too many values from being begun at once. It is only a hint: before a writer commits a head, it
//! checks under the bucket's lock that every chunk is there. So anyone may drop an upload that makes
//! no progress, and a stopped writer holds neither memory nor its place.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use kv_heap::{Mapping, Owner, View, host};

use crate::format::{UPLOADS, UPLOADS_OFFSET, UploadEntry};
use crate::lookup::ValueId;

pub(crate) struct Uploads(View<[UploadEntry]>);

/// Somebody's entry, as it was seen.
#[derive(Clone, Copy)]
pub(crate) struct SeenUpload<'a> {
    entry: &'a UploadEntry,
    renewed_at: u64,
}

/// Our own entry. Dropping it frees that.
pub(crate) struct Registration<'a>(SeenUpload<'a>);

impl Uploads {
    pub fn map(heap: &Mapping) -> Self {
        Self(View::array(heap, UPLOADS_OFFSET, UPLOADS))
    }

    pub fn all(&self) -> impl Iterator<Item = SeenUpload<'_>> {
        let entries = self
            .0
            .iter()
            .map(|entry| SeenUpload { entry, renewed_at: entry.renewed_at.load(Relaxed) });
        entries.filter(|upload| upload.renewed_at != 0)
    }

    pub fn find(&self, value: ValueId) -> Option<SeenUpload<'_>> {
        self.all().find(|upload| upload.value() == value)
    }

    /// The size of all the values that have made progress within this time.
    pub fn bytes_in_progress(&self, within: Duration) -> u64 {
        let (now, within) = (host::unix_micros(), within.as_micros() as u64);
        let active = self.all().filter(|upload| upload.renewed_at.abs_diff(now) <= within);
        active.fold(0, |sum, upload| sum.saturating_add(upload.entry.bytes.load(Relaxed)))
    }

    /// `None` if the table is full.
    pub fn register(&self, owner: Owner, key_hash: u64, bytes: usize) -> Option<Registration<'_>> {
        let now = host::unix_micros().max(1);
        let entry = self.0.iter().find(|entry| {
            entry.renewed_at.load(Relaxed) == 0
                && entry.renewed_at.compare_exchange(0, now, Relaxed, Relaxed).is_ok()
        })?;
        entry.owner.store(owner.bits(), Relaxed);
        entry.key_hash.store(key_hash, Relaxed);
        entry.id.store(0, Relaxed);
        entry.bytes.store(bytes as u64, Relaxed);
        Some(Registration(SeenUpload { entry, renewed_at: now }))
    }
}

impl SeenUpload<'_> {
    pub fn owner(&self) -> Option<Owner> {
        Owner::from_bits(self.entry.owner.load(Relaxed))
    }

    pub fn value(&self) -> ValueId {
        ValueId { key_hash: self.entry.key_hash.load(Relaxed), id: self.entry.id.load(Relaxed) }
    }

    pub fn idle_time(&self) -> Duration {
        Duration::from_micros(self.renewed_at.abs_diff(host::unix_micros()))
    }

    /// Frees the entry, unless its writer has made progress since it was seen.
    pub fn remove(&self) {
        let _ = self.entry.renewed_at.compare_exchange(self.renewed_at, 0, Relaxed, Relaxed);
    }
}

impl Registration<'_> {
    /// Shows progress on the value with this id. False if the entry has been taken from us.
    pub fn renew(&mut self, id: u64) -> bool {
        let (SeenUpload { entry, renewed_at }, now) = (&mut self.0, host::unix_micros().max(1));
        if entry.renewed_at.compare_exchange(*renewed_at, now, Relaxed, Relaxed).is_err() {
            return false;
        }
        *renewed_at = now;
        entry.id.store(id, Relaxed);
        true
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.0.remove();
    }
}
