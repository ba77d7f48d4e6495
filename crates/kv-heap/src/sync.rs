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

/// A sequentially consistent fence that directly follows an atomic exchange. On x86 the exchange
/// has been one already, so only the compiler needs telling.
#[inline(always)]
pub(crate) fn fence_after_exchange() {
    let order = std::sync::atomic::Ordering::SeqCst;
    if cfg!(all(target_arch = "x86_64", not(loom))) {
        std::sync::atomic::compiler_fence(order);
    } else {
        fence(order);
    }
}
