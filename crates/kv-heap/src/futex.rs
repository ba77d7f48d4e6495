//! Sleeping on a word that several processes map.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use crate::syscall::syscall;

/// Sleeps while the word's low 32 bits equal those of `seen`. Returns whether the word had changed
/// or somebody woke us, as opposed to a time-out or a signal.
pub(crate) fn wait_on_low_half(word: &AtomicU64, seen: u64, timeout: Duration) -> bool {
    let timeout = [timeout.as_secs().min(i32::MAX as u64), timeout.subsec_nanos().into()];
    let (address, timeout) = (word.as_ptr().addr(), timeout.as_ptr().expose_provenance());
    let arguments = [address, libc::FUTEX_WAIT as usize, seen as u32 as usize, timeout];
    // SAFETY: both pointers are valid for the call, and the kernel only reads through them.
    match unsafe { syscall(libc::SYS_futex, &arguments) } {
        Ok(_) => true,
        Err(error) => error.raw_os_error() == Some(libc::EAGAIN),
    }
}

#[cfg(not(loom))]
pub(crate) fn wake_low_half(word: &AtomicU64) {
    wake(word, 1);
}

pub(crate) fn wake(word: &AtomicU64, sleepers: i32) {
    let arguments = [word.as_ptr().addr(), libc::FUTEX_WAKE as usize, sleepers as usize];
    // SAFETY: the kernel uses the address only to find the sleepers.
    let _ = unsafe { syscall(libc::SYS_futex, &arguments) };
}
