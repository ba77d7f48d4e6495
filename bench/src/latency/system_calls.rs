//! Counting this thread's system calls, with the kernel's tracepoint for them.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::FromRawFd;

use anyhow::{Context, Result};
use nix::libc;

const TRACEPOINT: &str = "/sys/kernel/tracing/events/raw_syscalls/sys_enter/id";

pub struct SystemCalls(File);

impl SystemCalls {
    /// While it exists, every system call on the machine is a little slower.
    pub fn of_this_thread() -> Result<Self> {
        const TYPE_TRACEPOINT: u64 = 2;
        const CLOSE_ON_EXEC: libc::c_ulong = 8;
        let open = || -> Result<Self> {
            // The first version of `perf_event_attr`, which begins with its type, size and event.
            let mut attributes = [0u64; 8];
            attributes[0] = TYPE_TRACEPOINT | (size_of_val(&attributes) as u64) << 32;
            attributes[1] = fs::read_to_string(TRACEPOINT)?.trim().parse()?;
            let attributes = attributes.as_mut_ptr();
            // SAFETY: the attributes have the size that they state, and the descriptor is new.
            unsafe {
                match libc::syscall(libc::SYS_perf_event_open, attributes, 0, -1, -1, CLOSE_ON_EXEC)
                {
                    -1 => Err(io::Error::last_os_error().into()),
                    number => Ok(Self(File::from_raw_fd(number as i32))),
                }
            }
        };
        open().context("counting system calls needs root, and tracefs on /sys/kernel/tracing")
    }

    /// With the one that this makes.
    pub fn so_far(&self) -> Result<u64> {
        let mut count = [0; 8];
        (&self.0).read_exact(&mut count)?;
        Ok(u64::from_ne_bytes(count))
    }
}
