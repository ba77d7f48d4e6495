//! The size-shifting workloads W1 to W8 of Rumble, Kejriwal and Ousterhout, "Log-structured Memory
//! for DRAM-based Storage" (FAST 2014): write values of one size, delete some, and write another size.

use std::ops::RangeInclusive;

use rand::Rng;

pub struct Shift {
    pub name: &'static str,
    pub before: RangeInclusive<usize>,
    pub deleted_percent: u32,
    pub after: Option<RangeInclusive<usize>>,
}

const fn shift(
    name: &'static str,
    before: RangeInclusive<usize>,
    deleted_percent: u32,
    after: RangeInclusive<usize>,
) -> Shift {
    Shift { name, before, deleted_percent, after: Some(after) }
}

pub const SHIFTS: [Shift; 8] = [
    Shift { name: "W1", before: 100..=100, deleted_percent: 0, after: None },
    shift("W2", 100..=100, 0, 130..=130),
    shift("W3", 100..=100, 90, 130..=130),
    shift("W4", 100..=150, 0, 200..=250),
    shift("W5", 100..=150, 90, 200..=250),
    shift("W6", 100..=200, 50, 1000..=2000),
    shift("W7", 1000..=2000, 90, 1500..=2500),
    shift("W8", 50..=150, 90, 5000..=15_000),
];

pub const LARGEST_VALUE_BYTES: usize = 15_000;

impl Shift {
    pub fn deletes(&self, rng: &mut impl Rng) -> bool {
        rng.random_ratio(self.deleted_percent, 100)
    }
}
