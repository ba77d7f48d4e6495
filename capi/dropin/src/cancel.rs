//! `pthread_cancel`, which ends a thread by unwinding its stack through our frames.
//!
//! So every export, and every function that we call by pointer, is `C-unwind`. `catch_unwind` would
//! catch that unwinding and end the process, so whatever can wait for a server or run a callback
//! is called outside it. What we change in a handle for such a call is put back by a destructor.

unsafe extern "C-unwind" {
    safe fn pthread_testcancel();
}

/// A call over a socket is a cancellation point. A direct one must be too, or a thread that only
/// uses the cache could no longer be cancelled.
#[inline(always)]
pub fn act_if_cancelled() {
    pthread_testcancel();
}
