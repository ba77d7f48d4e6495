use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use crate::sync::{self, AtomicU64};

/// A compare-and-swap that its announcer may carry out at any later time. Only one thread at a time
/// may write to it.
///
/// Whoever is about to reuse memory looks at all intents first. Otherwise the expected value could
/// come back, and the swap succeed long after it has lost its meaning.
#[derive(Default)]
#[repr(C)]
pub struct Intent {
    /// Says which word, in the caller's own terms. Zero for none.
    target: AtomicU64,
    expected: AtomicU64,
}

impl Intent {
    #[inline(always)]
    pub fn announce(&self, target: u64, expected: u64) {
        debug_assert_ne!(target, 0);
        // All stores pair with the loads in `read`, which thus sees the effect of earlier intents.
        self.expected.store(expected, Release);
        self.target.store(target, Release);
    }

    /// The same for an announcer that holds no lock to renew.
    #[inline(always)]
    pub fn announce_unlocked(&self, target: u64, expected: u64) {
        self.announce(target, expected);
        // Pairs with the fence in `before_reading`.
        sync::fence(SeqCst);
    }

    #[inline(always)]
    pub fn withdraw(&self) {
        self.target.store(0, Release);
    }

    /// Call between changing a word and reading the intents. Whoever announces unseen then sees the
    /// change.
    pub fn before_reading() {
        sync::fence(SeqCst);
    }

    /// The target and the expected value. If they belong to two intents, the first is over.
    #[inline]
    pub fn read(&self) -> Option<(u64, u64)> {
        let target = self.target.load(Acquire);
        (target != 0).then(|| (target, self.expected.load(Acquire)))
    }
}
