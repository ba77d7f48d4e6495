//! Sleeping on a word that several processes map.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

/// Sleeps while the word's low 32 bits equal those of `seen`. Returns whether the word had changed
/// or somebody woke us, as opposed to a time-out or a signal.
pub(crate) fn wait_on_low_half(word: &AtomicU64, seen: u64, timeout: Duration) -> bool {
    let timeout = libc::timespec {
        tv_sec: timeout.as_secs().min(i32::MAX as u64) as i64,
        tv_nsec: timeout.subsec_nanos().into(),
    };
    // SAFETY: both pointers are valid for the call, and the kernel only reads through them.
    let result = unsafe {
        libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAIT, seen as u32, &timeout)
    };
    result == 0 || nix::errno::Errno::last() == nix::errno::Errno::EAGAIN
}

#[cfg(not(loom))]
pub(crate) fn wake_low_half(word: &AtomicU64) {
    wake(word, 1);
}

pub(crate) fn wake(word: &AtomicU64, sleepers: i32) {
    // SAFETY: the kernel uses the address only to find the sleepers.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, sleepers) };
}
