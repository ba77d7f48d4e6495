//! How much memory a pool may hold. The governor sets it, and the pool's threads follow it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::Thread;

use parking_lot::Mutex;

/// What came of one step towards the budget.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    Moved,
    /// Others hold what the work needs.
    Blocked,
    Arrived,
    CannotGrow,
    CannotShrink,
}

/// Its readers look again at every step, so a value that is out of date only costs a moment.
#[derive(Default)]
pub struct Budget {
    /// Zero until the governor has set it.
    bytes: AtomicUsize,
    is_urgent: AtomicBool,
    /// What the memory manager found at its last step.
    cannot_grow: AtomicBool,
    cannot_shrink: AtomicBool,
    memory_manager: Mutex<Option<Thread>>,
}

impl Budget {
    pub fn set(&self, bytes: usize, is_urgent: bool) {
        self.is_urgent.store(is_urgent, Relaxed);
        if self.bytes.swap(bytes, Relaxed) != bytes {
            self.wake_memory_manager();
        }
    }

    pub fn cannot_grow(&self) -> bool {
        self.cannot_grow.load(Relaxed)
    }

    pub fn cannot_shrink(&self) -> bool {
        self.cannot_shrink.load(Relaxed)
    }

    pub(super) fn report(&self, step: Step) {
        self.cannot_grow.store(step == Step::CannotGrow, Relaxed);
        self.cannot_shrink.store(step == Step::CannotShrink, Relaxed);
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub(super) fn set_memory_manager(&self, thread: Thread) {
        *self.memory_manager.lock() = Some(thread);
    }

    /// Whether a heap that holds this much must shrink at any cost.
    pub(super) fn is_pressing(&self, held_bytes: usize) -> bool {
        self.is_urgent.load(Relaxed) && held_bytes > self.bytes.load(Relaxed)
    }

    pub(super) fn wake_memory_manager(&self) {
        if let Some(thread) = &*self.memory_manager.lock() {
            thread.unpark();
        }
    }
}
