//! A value too large for one record is split into chunks, each an index entry of its own in the
//! item's bucket, so that the cleaner can move them one by one.
//!
//! The head is committed after its chunks and removed before them. So a head always has all its
//! chunks, and a death leaves at worst orphans.

use kv_heap::Snapshot;

use super::{Found, Key, settled};
use crate::Store;
use crate::error::Raced;
use crate::index::{Address, Kind, Pattern, Place};
use crate::log::{Attributes, Form, Record};

const NAME_BYTES: usize = 24;

/// What a head says. Its value is `id` and `len`, eight bytes each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub key_hash: u64,
    /// A cas token that was issued for these chunks alone.
    pub id: u64,
    pub len: usize,
    pub intact: bool,
}

/// Tells one chunked value from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ValueId {
    pub key_hash: u64,
    pub id: u64,
}

/// A chunk's key: the item's hash, the manifest's id, and the chunk's number.
#[derive(Clone, Copy)]
pub(crate) struct ChunkName([[u8; 8]; 3]);

impl Manifest {
    pub fn encode(&self) -> [[u8; 8]; 2] {
        [self.id, self.len as u64].map(u64::to_le_bytes)
    }

    pub fn chunk(&self, number: usize) -> ChunkName {
        ChunkName([self.key_hash, self.id, number as u64].map(u64::to_le_bytes))
    }
}

impl ChunkName {
    pub fn parse(key: &[u8]) -> Option<Self> {
        let (words, []) = key.as_chunks() else { return None };
        words.try_into().ok().map(Self)
    }

    pub fn value(&self) -> ValueId {
        ValueId { key_hash: self.word(0), id: self.word(1) }
    }

    fn word(&self, index: usize) -> u64 {
        u64::from_le_bytes(self.0[index])
    }
}

impl Store {
    /// How much of the value each chunk but the last holds. Whole chunks fill a segment exactly.
    pub(crate) fn chunk_bytes(&self, manifest: &Manifest) -> usize {
        let segment_bytes = self.geometry.segment_bytes();
        let per_segment = if manifest.len <= segment_bytes { 32 } else { 16 };
        segment_bytes / per_segment - 8 - Attributes::default().record_bytes(NAME_BYTES)
    }

    pub(crate) fn chunk_count(&self, manifest: &Manifest) -> usize {
        manifest.len.div_ceil(self.chunk_bytes(manifest))
    }

    pub(crate) fn chunk_key<'k>(&self, name: &'k ChunkName) -> Key<'k> {
        let bytes = name.0.as_flattened();
        let hash = self.hash(bytes);
        let bucket = self.index.bucket_of(name.word(0));
        Key { bytes, hash, address: Address { bucket, pattern: Pattern::new(hash, Kind::Chunk) } }
    }

    /// A damaged head lists no chunks.
    #[cold]
    pub(crate) fn manifest(&self, head: Found<'_>, key_hash: u64) -> Result<Manifest, Raced> {
        let mut words = [[0; 8]; 2];
        let value = words.as_flattened_mut();
        let intact = head.record.value_len() == value.len()
            && self.copy_value(&head, key_hash, value, true)?;
        let [id, len] = words.map(u64::from_le_bytes);
        let len = if intact { (len as usize).min(self.geometry.largest_value_bytes()) } else { 0 };
        Ok(Manifest { key_hash, id, len, intact })
    }

    /// Fills `out`, which has the value's length. False if the item is damaged.
    #[inline(never)]
    pub(crate) fn copy_chunks(
        &self,
        manifest: &Manifest,
        out: &mut [u8],
        verify: bool,
    ) -> Result<bool, Raced> {
        let (snapshot, step) = (self.log.snapshot(), self.chunk_bytes(manifest));
        // A new value removes the chunks from the index, but their bytes stay until they are cleaned.
        // So we find them all before the slow part, and keep each offset where its bytes will go.
        for (number, part) in out.chunks_mut(step).enumerate() {
            let name = manifest.chunk(number);
            let Some(note) = part.first_chunk_mut() else {
                if !self.copy_chunk(&name, part, verify)? {
                    return Ok(false);
                }
                continue;
            };
            let found = self.find(&self.chunk_key(&name)).unwrap_or(None);
            *note = found.map_or(0, |found| found.record.offset as u64).to_ne_bytes();
        }
        for (number, part) in out.chunks_mut(step).enumerate() {
            let Some(&note) = part.first_chunk() else { continue };
            let (name, offset) = (manifest.chunk(number), u64::from_ne_bytes(note) as usize);
            if !self.copy_chunk_at(offset, snapshot, &name, part, verify)
                && !self.copy_chunk(&name, part, verify)?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// False if the chunk is not there, for whatever reason.
    fn copy_chunk_at(
        &self,
        offset: usize,
        snapshot: Snapshot,
        name: &ChunkName,
        out: &mut [u8],
        verify: bool,
    ) -> bool {
        let key = self.chunk_key(name);
        // The caller's buffer held the offset, so nothing is taken on trust.
        let is_ours =
            |record: &Record| record.value_len() == out.len() && self.has_key(record, key.bytes);
        let Some(record) = self.log.record_at(offset).filter(is_ours) else { return false };
        self.heap.read(record.value_offset(), out);
        self.log.confirm(snapshot, offset).is_ok()
            && (!verify || self.log.is_intact(record, key.hash, out))
    }

    pub(crate) fn has_chunk(&self, name: &ChunkName) -> Result<bool, Raced> {
        settled(|| self.find(&self.chunk_key(name))).map(|found| found.is_some()).or(Err(Raced))
    }

    pub(crate) fn has_head(&self, name: &ChunkName) -> Result<bool, Raced> {
        settled(|| self.head_of(name)).map(|head| head.is_some()).or(Err(Raced))
    }

    /// False if the item is damaged, and `Raced` if it has been replaced or removed.
    pub(crate) fn copy_chunk(
        &self,
        name: &ChunkName,
        out: &mut [u8],
        verify: bool,
    ) -> Result<bool, Raced> {
        let key = self.chunk_key(name);
        let copied = settled(|| match self.find(&key)? {
            Some(found) if found.record.value_len() == out.len() => {
                self.copy_value(&found, key.hash, out, verify)
            }
            _ => Ok(false),
        });
        match copied {
            Ok(true) => Ok(true),
            Ok(false) if self.head_of(name)?.is_some() => Ok(false),
            _ => Err(Raced),
        }
    }

    pub(crate) fn head_of(&self, name: &ChunkName) -> Result<Option<(Found<'_>, Manifest)>, Raced> {
        let key_hash = name.word(0);
        let found = self.find_where(self.index.address_of(key_hash), |record| {
            record.form() == Form::Head
                && self.heap.read_words(record.value_offset()) == [name.word(1)]
        })?;
        found.map(|head| Ok((head, self.manifest(head, key_hash)?))).transpose()
    }

    /// The name in the record that a chunk's slot refers to.
    pub(crate) fn chunk_name(&self, place: Place<'_>) -> Result<Option<ChunkName>, Raced> {
        let snapshot = self.log.snapshot();
        let slot = Place::load(place.word).slot;
        let record = self.log.record_at(slot.offset()).filter(|_| slot.kind() == Kind::Chunk);
        let name = record.filter(|record| record.key_len() == NAME_BYTES).map(|record| {
            let mut name = ChunkName(Default::default());
            self.heap.read(record.key_offset(), name.0.as_flattened_mut());
            name
        });
        self.log.confirm(snapshot, slot.offset()).map(|()| name)
    }
}
