//! The machine's clocks and CPUs. Apart from [`cpus`], nothing here allocates, or can be cancelled.

use std::ffi::CStr;
use std::io;
use std::os::fd::IntoRawFd;
use std::time::Duration;

use rustix::fs::{self, Mode, OFlags};
use rustix::thread::{NanosleepRelativeResult, Timespec};

use crate::c_library;

/// Seconds since 1970, by the wall clock.
#[inline]
pub fn unix_seconds() -> u32 {
    c_library::time() as u32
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

/// Milliseconds since boot, with the time spent suspended, as this time namespace shows them.
pub fn boot_millis() -> u64 {
    micros(libc::CLOCK_BOOTTIME) / 1000
}

#[inline]
fn micros(clock: libc::clockid_t) -> u64 {
    let time = c_library::clock_gettime(clock);
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}

/// What this process's time namespace adds to [`boot_millis`]. `None` if `/proc` does not tell.
pub fn boot_offset_millis() -> Option<i64> {
    let namespace = |path: &CStr| fs::stat(path).map(|status| status.st_ino);
    let Ok(own) = namespace(c"/proc/self/ns/time") else {
        // A kernel without time namespaces has other kinds.
        return namespace(c"/proc/self/ns/mnt").is_ok().then_some(0);
    };
    // The file describes the namespace of our children.
    if namespace(c"/proc/self/ns/time_for_children") != Ok(own) {
        return None;
    }
    let mut room = [0; 128];
    let text = read_text(c"/proc/self/timens_offsets", &mut room).ok()?;
    let mut words = text.split_ascii_whitespace().skip_while(|&word| word != "boottime").skip(1);
    let [seconds, nanos] = [words.next()?, words.next()?].map(str::parse::<i64>);
    Some(seconds.ok()? * 1000 + nanos.ok()? / 1_000_000)
}

/// A random number that the kernel draws at each boot.
pub fn boot_id() -> io::Result<u128> {
    let mut room = [0; 40];
    let text = read_text(c"/proc/sys/kernel/random/boot_id", &mut room)?;
    let digits = text.chars().filter_map(|letter| letter.to_digit(16));
    Ok(digits.fold(0, |id, digit| id << 4 | u128::from(digit)))
}

fn read_text<'a>(path: &CStr, room: &'a mut [u8]) -> io::Result<&'a str> {
    let file = fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?;
    let len = rustix::io::read(&file, &mut *room);
    // SAFETY: the descriptor is ours. Dropping it would call the C library's `close`.
    unsafe { rustix::io::close(file.into_raw_fd()) };
    str::from_utf8(&room[..len?]).map_err(|_| io::ErrorKind::InvalidData.into())
}

/// Stands in for `std::time::Instant`, which calls the C library's wrappers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stopwatch {
    started_micros: u64,
}

impl Stopwatch {
    pub fn start() -> Self {
        Self { started_micros: micros(libc::CLOCK_MONOTONIC) }
    }

    pub fn elapsed(self) -> Duration {
        Duration::from_micros(micros(libc::CLOCK_MONOTONIC).saturating_sub(self.started_micros))
    }
}

/// Measures how long this thread has been waiting or working, but not how long it was stopped. So a
/// call does not run out of time just because its own process was off the CPU.
pub struct OwnTime {
    last_micros: u64,
    total: Duration,
}

impl OwnTime {
    /// A longer time between two ticks counts as this much.
    pub const LONGEST_STEP: Duration = Duration::from_millis(12);

    pub fn start() -> Self {
        Self { last_micros: micros(libc::CLOCK_MONOTONIC), total: Duration::ZERO }
    }

    /// The total so far.
    pub fn tick(&mut self) -> Duration {
        let now = micros(libc::CLOCK_MONOTONIC);
        let step = now.saturating_sub(std::mem::replace(&mut self.last_micros, now));
        self.total += Duration::from_micros(step).min(Self::LONGEST_STEP);
        self.total
    }
}

pub fn sleep(time: Duration) {
    let mut left = Timespec { tv_sec: time.as_secs() as i64, tv_nsec: time.subsec_nanos().into() };
    let began = Stopwatch::start();
    // Under a storm of signals, what the kernel says is left may never shrink.
    while let NanosleepRelativeResult::Interrupted(rest) = rustix::thread::nanosleep(&left)
        && began.elapsed() < time
    {
        left = rest;
    }
}

/// Lets other threads run that are waiting for this CPU.
pub fn yield_cpu() {
    rustix::thread::sched_yield();
}

/// How many the machine has.
pub fn cpus() -> usize {
    // SAFETY: `sysconf` has no preconditions.
    unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }.max(1) as usize
}

/// The CPU that this thread ran on a moment ago.
#[inline]
pub fn current_cpu() -> usize {
    c_library::sched_getcpu().max(0) as usize
}
