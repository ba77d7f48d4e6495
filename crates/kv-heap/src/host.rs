//! Facts about the machine that cost no system call.

/// Seconds since 1970.
#[inline]
pub fn unix_seconds() -> u32 {
    // SAFETY: a null argument asks for the return value alone.
    unsafe { libc::time(std::ptr::null_mut()) as u32 }
}

/// Milliseconds since boot, in steps of one kernel tick: 10 ms at most.
#[inline]
pub fn coarse_millis() -> u64 {
    micros(libc::CLOCK_MONOTONIC_COARSE) / 1000
}

/// The same since 1970, which is the same in every time namespace.
#[inline]
pub fn coarse_unix_millis() -> u64 {
    micros(libc::CLOCK_REALTIME_COARSE) / 1000
}

/// Microseconds since 1970.
pub fn unix_micros() -> u64 {
    micros(libc::CLOCK_REALTIME)
}

#[inline]
fn micros(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is valid for the call.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}

/// The CPU that this thread ran on a moment ago.
#[inline]
pub fn current_cpu() -> usize {
    // SAFETY: `sched_getcpu` has no preconditions.
    unsafe { libc::sched_getcpu() }.max(0) as usize
}
