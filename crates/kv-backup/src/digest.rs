//! The file that says whose log this is, and which segments make it up.

use rapidhash::v3::rapidhash_v3;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::FORMAT_VERSION;

pub(crate) const NAME: &str = "digest";
const MAGIC: [u8; 8] = *b"libkv\0dg";

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Segment {
    pub number: u64,
    /// Keys its checksums, so that no other file, and no value, can pass for part of it.
    pub salt: u64,
    /// Meaningless on disk for the last segment, which may have grown since.
    pub bytes: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Digest {
    pub pool: String,
    /// The heap's hash seed, which all heaps of one pool share.
    pub seed: u64,
    pub heap_id: u64,
    pub heap_bytes: u64,
    /// Of two replicas, the one with the higher generation is the newer.
    pub generation: u64,
    /// The oldest first.
    pub segments: Vec<Segment>,
}

/// Followed by the pool's name, the list, and a checksum of all that.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: u32,
    name_len: u32,
    seed: u64,
    heap_id: u64,
    heap_bytes: u64,
    generation: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unreadable {
    Foreign,
    Newer(u32),
    Damaged,
}

/// What a digest has in the seed's place, even if it is damaged.
pub(crate) fn seed_in(bytes: &[u8]) -> Option<u64> {
    Some(Header::read_from_prefix(bytes).ok()?.0.seed)
}

impl Digest {
    pub fn encode(&self) -> Vec<u8> {
        let Self { seed, heap_id, heap_bytes, generation, .. } = *self;
        let (version, name_len) = (FORMAT_VERSION, self.pool.len() as u32);
        let header =
            Header { magic: MAGIC, version, name_len, seed, heap_id, heap_bytes, generation };
        let mut bytes =
            [header.as_bytes(), self.pool.as_bytes(), self.segments.as_bytes()].concat();
        bytes.extend(rapidhash_v3(&bytes).to_le_bytes());
        bytes
    }

    /// Every version starts with the magic and its number, and ends with this checksum.
    pub fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        if !bytes.starts_with(&MAGIC) {
            return Err(Unreadable::Foreign);
        }
        let sound = bytes
            .split_last_chunk()
            .filter(|(body, sum)| rapidhash_v3(body).to_le_bytes() == **sum);
        let (header, rest) = sound
            .and_then(|(body, _)| Header::read_from_prefix(body).ok())
            .ok_or(Unreadable::Damaged)?;
        if header.version > FORMAT_VERSION {
            return Err(Unreadable::Newer(header.version));
        }
        let (name, list) =
            rest.split_at_checked(header.name_len as usize).ok_or(Unreadable::Damaged)?;
        let segments = list.chunks(size_of::<Segment>()).map(Segment::read_from_bytes);
        Ok(Self {
            pool: String::from_utf8_lossy(name).into(),
            seed: header.seed,
            heap_id: header.heap_id,
            heap_bytes: header.heap_bytes,
            generation: header.generation,
            segments: segments.collect::<Result<_, _>>().map_err(|_| Unreadable::Damaged)?,
        })
    }
}
