//! Finding out whether a system call is allowed, without dying of the answer.
//!
//! A seccomp filter may kill the process that makes a forbidden call, and cannot be read. So under
//! a filter, a short-lived copy of the process makes the call first.

use crate::syscall::syscall;

pub fn has_filter() -> bool {
    // SAFETY: this only asks.
    match unsafe { syscall(libc::SYS_prctl, &[libc::PR_GET_SECCOMP as usize]) } {
        Ok(mode) => mode != 0,
        // A kernel without seccomp does not know the question.
        Err(error) => error.raw_os_error() != Some(libc::EINVAL),
    }
}

/// Whether this thread would outlive `calls`, which must do nothing but make system calls. False
/// also if no copy can be made.
pub fn survives(calls: impl FnOnce()) -> bool {
    if !has_filter() {
        return true;
    }
    // The program's handlers must not run in the copy.
    let old_mask = set_signal_mask(u64::MAX);
    // The copy shares our descriptors, so it keeps none open. It has no exit signal, so the program
    // gets no SIGCHLD and its `wait` does not see it.
    // SAFETY: the copy has memory of its own, and runs nothing that could need another thread.
    let cloned = unsafe { syscall(libc::SYS_clone, &[libc::CLONE_FILES as usize]) };
    if let Ok(0) = cloned {
        // SAFETY: these take plain numbers. The first keeps a death from leaving a core file.
        unsafe {
            let _ = syscall(libc::SYS_prctl, &[libc::PR_SET_DUMPABLE as usize, 0]);
            calls();
            loop {
                let _ = syscall(libc::SYS_exit_group, &[0]);
            }
        }
    }
    let ended_well = cloned.is_ok_and(ends_well);
    set_signal_mask(old_mask);
    ended_well
}

fn set_signal_mask(mask: u64) -> u64 {
    let mut old = 0u64;
    let [new_at, old_at] =
        [(&raw const mask).expose_provenance(), (&raw mut old).expose_provenance()];
    let arguments = [libc::SIG_SETMASK as usize, new_at, old_at, size_of::<u64>()];
    // SAFETY: both point to a set of the stated size.
    let _ = unsafe { syscall(libc::SYS_rt_sigprocmask, &arguments) };
    old
}

fn ends_well(pid: usize) -> bool {
    let mut status = -1i32;
    let arguments = [pid, (&raw mut status).expose_provenance(), libc::__WALL as usize];
    // SAFETY: the kernel writes one `int`.
    unsafe { syscall(libc::SYS_wait4, &arguments) }.is_ok() && status == 0
}
