//! Steering the compiler, which otherwise takes each of a call's dozens of checks for an even chance.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::compiler_fence;

/// Says that all the ways to this call are rare, so that no registers are spent on them. A mere
/// hint would not last through inlining.
#[cold]
#[inline(never)]
pub extern "C" fn rarely() {
    compiler_fence(SeqCst);
}

/// Drops the guard in two places, so that a success, which is usual, never joins the way of a failure.
#[inline(always)]
pub fn leave_apart<G, T>(guard: G, outcome: Option<T>) -> Option<T> {
    if let Some(success) = outcome {
        drop(guard);
        return Some(success);
    }
    rarely();
    drop(guard);
    rarely();
    None
}
