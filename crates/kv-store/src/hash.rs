//! The hash of keys and values. Its seed is part of the heap, so all processes agree on it.

use rapidhash::v3::{RapidSecrets, rapidhash_v3_inline, rapidhash_v3_nano_inline};

#[derive(Clone)]
pub(crate) struct Hasher(RapidSecrets);

impl Hasher {
    pub fn new(seed: u64) -> Self {
        Self(RapidSecrets::seed(seed))
    }

    #[inline(always)]
    pub fn hash(&self, bytes: &[u8]) -> u64 {
        // The small variant gives the same result up to 48 bytes. The other inlines only up to 16.
        if (17..=48).contains(&bytes.len()) {
            rapidhash_v3_nano_inline::<true, false>(bytes, &self.0)
        } else {
            rapidhash_v3_inline::<true, false, false>(bytes, &self.0)
        }
    }
}
