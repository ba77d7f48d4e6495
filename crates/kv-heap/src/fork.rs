//! Noticing `fork`, from either side.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use rustix::mm::{Advice, ProtFlags};

use crate::page::Page;

/// Tells a child that what it sees was made by its parent, however the child was forked.
#[derive(Clone)]
pub struct ForkMark {
    word: usize,
    _page: Arc<Page>,
}

impl ForkMark {
    pub fn new() -> io::Result<Self> {
        let page = Page::private(ProtFlags::READ | ProtFlags::WRITE)?;
        page.advise(Advice::LinuxWipeOnFork)?;
        let mark = Self { word: page.start().expose_provenance(), _page: page.into() };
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
        unsafe { AtomicU64::from_ptr(std::ptr::with_exposed_provenance_mut(self.word)) }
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
