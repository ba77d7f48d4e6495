//! Keys and values.

use rand::Rng;
use rand_distr::Zipf;
use rapidhash::v3::rapidhash_v3;

pub type Key = [u8; 20];

/// YCSB's skew.
pub const ZIPF_EXPONENT: f64 = 0.99;
/// A prime above any number of keys, so that multiplying by it shuffles them.
const SHUFFLE: u64 = 2_654_435_761;

pub fn key(prefix: &[u8; 4], number: usize) -> Key {
    let mut key = [0; 20];
    key[..4].copy_from_slice(prefix);
    for (place, digit) in key[4..].iter_mut().rev().enumerate() {
        *digit = b'a' + (number >> (4 * place) & 15) as u8;
    }
    key
}

/// Key numbers with a Zipf distribution. The popular ones are scattered, not neighbours.
pub fn skewed(keys: usize, rng: &mut impl Rng) -> impl Iterator<Item = usize> {
    ranks(keys, ZIPF_EXPONENT, rng)
        .map(move |rank| ((rank as u64 + 1) * SHUFFLE % keys as u64) as usize)
}

/// From zero, which is the most popular.
pub fn ranks(keys: usize, exponent: f64, rng: &mut impl Rng) -> impl Iterator<Item = usize> {
    let zipf = Zipf::new(keys as f64, exponent).expect("there is at least one key");
    rng.sample_iter(zipf).map(|rank: f64| rank as usize - 1)
}

/// Starts `room` with the one right value of this length for this key.
pub fn fill_for(key: &[u8], len: usize, room: &mut [u8]) {
    let (seed, value) = (rapidhash_v3(key) ^ len as u64, &mut room[..len]);
    for (bytes, index) in value.chunks_mut(8).zip(0u64..) {
        bytes.copy_from_slice(
            &seed.wrapping_add(index.wrapping_mul(SHUFFLE)).to_le_bytes()[..bytes.len()],
        );
    }
}
