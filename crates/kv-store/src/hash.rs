//! The hash of keys and values. Its seed is part of the heap, so all processes agree on it.

use rapidhash::v3::{RapidSecrets, rapidhash_v3_inline, rapidhash_v3_nano_inline};

#[derive(Clone)]
pub struct Hasher(RapidSecrets);

impl Hasher {
    pub fn new(seed: u64) -> Self {
        Self(RapidSecrets::seed(seed))
    }

    #[inline(always)]
    pub fn hash(&self, bytes: &[u8]) -> u64 {
        // All variants give the same result for these lengths, and each is the shortest for its own.
        match bytes.len() {
            17..=48 => rapidhash_v3_nano_inline::<true, false>(bytes, &self.0),
            ..=224 => rapidhash_v3_inline::<true, true, false>(bytes, &self.0),
            _ => rapidhash_v3_inline::<true, false, false>(bytes, &self.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_gets_the_hash_that_the_format_names() {
        let (hasher, bytes) =
            (Hasher::new(7), Vec::from_iter((0..600u32).map(|it| (it * it) as u8)));
        for bytes in (0..bytes.len()).map(|len| &bytes[..len]) {
            assert_eq!(hasher.hash(bytes), rapidhash::v3::rapidhash_v3_seeded(bytes, &hasher.0));
        }
    }
}
