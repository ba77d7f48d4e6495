//! Seccomp filters, as service managers and container engines install them.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter, sock_fprog};

/// From now on these calls get this answer, in this process and its children.
pub fn forbid(calls: &[libc::c_long], action: u32) {
    let step = |code: u32, k: u32, skip: u8| sock_filter { code: code as u16, jt: 0, jf: skip, k };
    let mut program = vec![step(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for &call in calls {
        program.extend([step(BPF_JMP | BPF_JEQ | BPF_K, call as u32, 1), step(BPF_RET, action, 0)]);
    }
    program.push(step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0));
    let filter = sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    // SAFETY: the filter is valid for the call.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &filter), 0);
    }
}

pub fn calls_named(group: &str) -> &'static [libc::c_long] {
    match group {
        "pkeys" => &[libc::SYS_pkey_alloc, libc::SYS_pkey_mprotect, libc::SYS_pkey_free],
        "pkey_mprotect" => &[libc::SYS_pkey_mprotect],
        "aio" => &[libc::SYS_io_setup],
        "clone" => &[libc::SYS_clone],
        "reboot" => &[libc::SYS_reboot],
        _ => panic!("no such group: {group}"),
    }
}

pub fn action_named(name: &str) -> u32 {
    match name {
        "kill" => libc::SECCOMP_RET_KILL_PROCESS,
        "kill-thread" => libc::SECCOMP_RET_KILL_THREAD,
        "trap" => libc::SECCOMP_RET_TRAP,
        "refuse" => libc::SECCOMP_RET_ERRNO | libc::EPERM as u32,
        _ => panic!("no such action: {name}"),
    }
}
