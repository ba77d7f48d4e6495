//! The primitives that model checking swaps for loom's.

#[cfg(not(loom))]
pub(crate) use {
    crate::futex::{wait_on_low_half as wait, wake_low_half as wake_one},
    std::sync::atomic::{AtomicU64, fence},
};

#[cfg(loom)]
pub(crate) use loom::sync::atomic::{AtomicU64, fence};

/// Every sleep has a time-out, so a sleep that ends at once is a faithful model.
#[cfg(loom)]
pub(crate) fn wait(_: &AtomicU64, _: u64, _: std::time::Duration) -> bool {
    loom::thread::yield_now();
    false
}

#[cfg(loom)]
pub(crate) fn wake_one(_: &AtomicU64) {}

/// Releases a lock. It pairs with the exchange that takes it next.
#[inline]
pub(crate) fn clear(word: &AtomicU64) {
    let release = std::sync::atomic::Ordering::Release;
    // Loom would let a plain store precede a compare-and-swap that read the value before it.
    if cfg!(loom) { _ = word.swap(0, release) } else { word.store(0, release) }
}

/// Call in a loop that waits for another thread.
pub(crate) fn spin() {
    #[cfg(loom)]
    loom::thread::yield_now();
}

/// A compare-and-swap, and then a sequentially consistent fence. On x86 one instruction is both.
#[cfg(all(target_arch = "x86_64", not(loom)))]
#[inline(always)]
pub(crate) fn exchange_and_fence(word: &AtomicU64, from: u64, to: u64) -> bool {
    let seen: u64;
    // SAFETY: the word is valid and atomic. The compiler must assume that all memory is touched.
    unsafe {
        std::arch::asm!(
            "lock cmpxchg [{word}], {to}",
            word = in(reg) word.as_ptr(),
            to = in(reg) to,
            inout("rax") from => seen,
            options(nostack),
        );
    }
    seen == from
}

#[cfg(not(all(target_arch = "x86_64", not(loom))))]
pub(crate) fn exchange_and_fence(word: &AtomicU64, from: u64, to: u64) -> bool {
    use std::sync::atomic::Ordering::{AcqRel, Relaxed, SeqCst};
    let is_exchanged = word.compare_exchange(from, to, AcqRel, Relaxed).is_ok();
    fence(SeqCst);
    is_exchanged
}
