//! What host programs do around the library.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, IntoRawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use kv_control::{Folder, Greeting, Role, request_admission};
use kv_heap::{Access, Mapping};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::wait::waitpid;
use nix::unistd::{self, ForkResult, Gid, Uid};

use crate::sandbox::{action_named, calls_named, forbid};
use crate::{Reply, client, ok};

pub fn obey(words: &[&str]) -> Reply {
    match *words {
        ["become", uid, ref groups @ ..] => {
            let groups = groups.iter().map(|gid| gid.parse().map(Gid::from_raw));
            unistd::setgroups(&groups.collect::<Result<Vec<_>, _>>()?)?;
            unistd::setgid(Gid::from_raw(uid.parse()?))?;
            unistd::setuid(Uid::from_raw(uid.parse()?))?;
        }
        // The child takes over the conversation.
        ["fork"] => {
            if let ForkResult::Parent { child } = fork() {
                waitpid(child, None)?;
                std::process::exit(0);
            }
        }
        ["daemonize"] => unistd::daemon(false, true)?,
        ["close-descriptors"] => {
            // SAFETY: nothing of this program's own uses them.
            unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
            // The numbers come into use again, as they would in a server.
            (0..200)
                .try_for_each(|_| File::open("/dev/null").map(|file| _ = file.into_raw_fd()))?;
        }
        ["count-descriptors"] => {
            // SAFETY: this only asks.
            let open =
                (3..203).filter(|&number| unsafe { libc::fcntl(number, libc::F_GETFD) } >= 0);
            return Ok(open.count().to_string());
        }
        ["unshare"] => {
            unshare(CloneFlags::CLONE_NEWPID | CloneFlags::CLONE_NEWNS)?;
            let nothing = None::<&str>;
            mount(nothing, "/", nothing, MsFlags::MS_REC | MsFlags::MS_PRIVATE, nothing)?;
        }
        ["hide", folder] => {
            mount(Some("tmpfs"), folder, Some("tmpfs"), MsFlags::empty(), None::<&str>)?
        }
        ["forbid", group, action] => forbid(calls_named(group), action_named(action)),
        ["exec", program, ref arguments @ ..] => {
            return Err(Command::new(program).args(arguments).exec().into());
        }
        ["pid"] => return Ok(std::process::id().to_string()),
        // A child that has written, and lives until our input ends.
        ["spawn-child", key] => {
            if let ForkResult::Child = fork() {
                client().incr(key, 1)?;
                let mut hangup = libc::pollfd { fd: 0, events: 0, revents: 0 };
                // SAFETY: the pointer is valid, and the child ends without running destructors.
                unsafe { libc::_exit(libc::poll(&mut hangup, 1, -1)) }
            }
        }
        ["churn", children, key] => {
            for _ in 0..children.parse()? {
                match fork() {
                    // SAFETY: ending abruptly is the point.
                    ForkResult::Child => unsafe {
                        libc::_exit(client().incr(key, 1).is_err().into())
                    },
                    ForkResult::Parent { child } => _ = waitpid(child, None)?,
                }
            }
        }
        // SAFETY: the keys are only taken, and never used.
        ["use-up-keys"] => while unsafe { libc::syscall(libc::SYS_pkey_alloc, 0, 0) } > 0 {},
        ["ways-to-write"] => return ways_to_write(),
        _ => panic!("no such command: {words:?}"),
    }
    ok()
}

fn fork() -> ForkResult {
    // SAFETY: the worker has one thread.
    unsafe { unistd::fork() }.unwrap()
}

/// Asks for full access, and lists the ways in which the last file that it gets can be written.
fn ways_to_write() -> Reply {
    let folder = Folder::find();
    let admission = request_admission(
        &folder,
        &Greeting::new(&kv_control::pool_from_environment(), Role::Direct, false),
        Duration::from_secs(5),
    )?;
    let file = admission.slow.as_ref().unwrap_or(&admission.heap);
    let reopen = |path| File::options().write(true).open(path).is_ok();
    let readable = Mapping::new(file.as_fd(), 4096, Access::ReadOnly)?;
    let writable = Access::ReadWrite.protection();
    // SAFETY: the page is ours, and is not touched.
    let upgraded = unsafe { libc::mprotect(readable.region().start().cast(), 4096, writable) } == 0;
    let ways = [
        ("mmap", Mapping::new(file.as_fd(), 4096, Access::ReadWrite).is_ok()),
        ("mprotect", upgraded),
        (
            "write",
            [file.as_fd(), admission.probe.as_fd()].iter().any(|fd| unistd::write(fd, b"").is_ok()),
        ),
        ("path", reopen(folder.heap("default"))),
        ("proc", reopen(format!("/proc/self/fd/{}", file.as_raw_fd()).into())),
    ];
    Ok(format!("{:?}", ways.iter().filter(|way| way.1).map(|way| way.0).collect::<Vec<_>>()))
}
