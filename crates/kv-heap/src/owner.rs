use std::fmt;
use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

/// One attachment of one process. A heap never gives out the same number twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Owner(NonZeroU64);

impl Owner {
    /// Leaves a byte free for tags in words that hold an owner.
    pub const MASK: u64 = (1 << 56) - 1;

    /// The 0.1 release counts its owners from one, and never gets this far. Later code sets the bit,
    /// so whoever meets an owner in a lock or a list knows which rules it follows.
    const IS_NEWER: u64 = 1 << 55;

    /// The owner with this serial number, for a program that is newer than the 0.1 release.
    pub fn newer(serial: u64) -> Self {
        Self(NonZeroU64::new(serial & Self::MASK | Self::IS_NEWER).expect("a bit is set"))
    }

    /// Whether it stands for a program with the client of the 0.1 release inside.
    #[inline]
    pub fn is_legacy(self) -> bool {
        self.bits() & Self::IS_NEWER == 0
    }

    /// The number that people see.
    pub fn serial(self) -> u64 {
        self.bits() & !Self::IS_NEWER
    }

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
        self.serial().fmt(f)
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
