//! Noticing `fork`, from either side.

use std::io;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::page::{map_page, unmap_page};

/// Tells a child that what it sees was made by its parent, however the child was forked.
pub struct ForkMark(NonNull<AtomicU64>);

// SAFETY: the page holds only an atomic.
unsafe impl Send for ForkMark {}
// SAFETY: as above.
unsafe impl Sync for ForkMark {}

impl ForkMark {
    pub fn new() -> io::Result<Self> {
        let writable = libc::PROT_READ | libc::PROT_WRITE;
        let private = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let mark = Self(map_page(writable, private, -1, libc::MADV_WIPEONFORK)?.cast());
        mark.word().store(1, Relaxed);
        Ok(mark)
    }

    #[inline]
    pub fn is_inherited(&self) -> bool {
        self.word().load(Relaxed) == 0
    }

    #[inline]
    fn word(&self) -> &AtomicU64 {
        // SAFETY: the page stays mapped until we are dropped.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for ForkMark {
    fn drop(&mut self) {
        unmap_page(self.0.cast());
    }
}

static FORKS_BEGUN: AtomicU64 = AtomicU64::new(0);
static FORKS_ENDED: AtomicU64 = AtomicU64::new(0);

/// Notices a `fork` in another thread. Its child would inherit the descriptor of a presence that
/// is being announced, and so keep that owner alive after our death.
pub struct ForkWatch {
    ended_before: u64,
}

impl ForkWatch {
    pub fn start() -> Self {
        extern "C" fn begin() {
            FORKS_BEGUN.fetch_add(1, SeqCst);
        }
        extern "C" fn end_in_parent() {
            FORKS_ENDED.fetch_add(1, SeqCst);
        }
        extern "C" fn end_in_child() {
            FORKS_ENDED.store(FORKS_BEGUN.load(SeqCst), SeqCst);
        }
        // Not a `Once`, which a child could inherit half run.
        static REGISTERED: AtomicBool = AtomicBool::new(false);
        if !REGISTERED.swap(true, SeqCst) {
            // SAFETY: the handlers touch only atomics, and `dlclose` unregisters them.
            unsafe { libc::pthread_atfork(Some(begin), Some(end_in_parent), Some(end_in_child)) };
        }
        Self { ended_before: FORKS_ENDED.load(SeqCst) }
    }

    pub fn saw_fork(&self) -> bool {
        FORKS_BEGUN.load(SeqCst) != self.ended_before
    }
}
