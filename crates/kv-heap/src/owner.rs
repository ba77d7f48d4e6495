use std::fmt;
use std::num::NonZeroU64;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

/// One attachment of one process, or one of its threads. A heap never gives out a serial number twice.
///
/// For the 0.1 release an owner is just that number. Since then it is `1 << 55 | serial << 16 | thread`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Owner(NonZeroU64);

impl Owner {
    /// Leaves a byte free for tags in words that hold an owner.
    pub const MASK: u64 = (1 << 56) - 1;

    /// The 0.1 release counts its owners from one, and never gets this far. Later code sets the bit,
    /// so whoever meets an owner in a lock or a list knows which rules it follows.
    const IS_NEWER: u64 = 1 << 55;

    const THREAD_BITS: u32 = 16;
    const THREAD_MASK: u64 = (1 << Self::THREAD_BITS) - 1;

    /// The owner with this serial number, for a program that is newer than the 0.1 release. That
    /// release looks a client up by its low bits, so they repeat those of the number.
    pub fn newer(serial: u64) -> Self {
        let bits = serial << Self::THREAD_BITS | serial & Self::THREAD_MASK;
        Self(NonZeroU64::new(bits & Self::MASK | Self::IS_NEWER).expect("a bit is set"))
    }

    /// The name under which one of its threads takes locks. It lives as long as the process does.
    pub fn thread(self, number: u16) -> Self {
        let bits = self.bits() & !Self::THREAD_MASK | u64::from(number);
        Self::from_bits(bits).filter(|_| !self.is_legacy()).unwrap_or(self)
    }

    /// The owner whose thread this is.
    pub fn process(self) -> Self {
        if self.is_legacy() { self } else { Self::newer(self.serial()) }
    }

    /// The numbers of the process and all its threads.
    pub(crate) fn numbers(self) -> RangeInclusive<u64> {
        self.thread(0).bits()..=self.thread(u16::MAX).bits()
    }

    /// Whether it stands for a program with the client of the 0.1 release inside.
    #[inline]
    pub fn is_legacy(self) -> bool {
        self.bits() & Self::IS_NEWER == 0
    }

    /// The number that people see.
    pub fn serial(self) -> u64 {
        if self.is_legacy() {
            self.bits()
        } else {
            (self.bits() & !Self::IS_NEWER) >> Self::THREAD_BITS
        }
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
