use std::fmt;
use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

/// One attachment of one process. A heap never gives out the same number twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Owner(NonZeroU64);

impl Owner {
    /// Leaves a byte free for tags in words that hold an owner.
    pub const MASK: u64 = (1 << 56) - 1;

    /// Takes the low 56 bits. Zero means nobody.
    #[inline]
    pub fn from_bits(bits: u64) -> Option<Self> {
        NonZeroU64::new(bits & Self::MASK).map(Self)
    }

    #[inline]
    pub fn bits(self) -> u64 {
        self.0.get()
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    /// Running or stopped.
    Alive,
    /// It will never run another instruction on this heap.
    Dead,
    /// We have lost the means to ask.
    Unknown,
}

/// Tells whether an owner still exists.
pub trait Liveness: Send + Sync {
    fn life_of(&self, owner: Owner) -> Life;

    fn is_dead(&self, owner: Owner) -> bool {
        self.life_of(owner) == Life::Dead
    }
}
