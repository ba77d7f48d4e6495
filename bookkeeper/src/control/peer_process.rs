//! Telling the user who really has the overflow id from the unmapped users who are shown with it.
//!
//! The socket's credentials are the same for both, so the evidence comes from the peer's process.

use std::fs;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::kill;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{Pid, geteuid};

use crate::user_namespace::{GROUPS, Ids, MappedRange, USERS, opens_as_owner, read_map};

/// The process that connected to a socket.
pub struct PeerProcess {
    /// Zero if it is outside our PID namespace.
    pid: u32,
    /// Linux has it from 6.5 on.
    pidfd: Option<OwnedFd>,
}

impl PeerProcess {
    /// `None` if it has ended.
    pub fn of(socket: &UnixStream, pid: u32) -> Option<Self> {
        match getsockopt(socket, sockopt::PeerPidfd) {
            Ok(pidfd) => Some(Self { pid, pidfd: Some(pidfd) }),
            Err(Errno::ENOPROTOOPT) => Some(Self { pid, pidfd: None }),
            Err(_) => None,
        }
    }

    /// Whether `uid`, the overflow id, is really its user.
    pub fn proves_user(&self, uid: u32) -> bool {
        let is_proven = if uid == geteuid().as_raw() {
            self.may_be_inspected() || self.has_our_user(uid)
        } else {
            self.is_inside(&USERS, "uid_map", uid)
        };
        is_proven && self.still_has_its_pid()
    }

    /// Whether `gid`, the overflow id, is really its primary group. Nothing proves that of a
    /// supplementary group, since a process brings those into a namespace unmapped.
    pub fn proves_group(&self, gid: u32) -> bool {
        self.is_inside(&GROUPS, "gid_map", gid) && self.still_has_its_pid()
    }

    /// The processes of our namespace have mapped ids. Only someone with full power over the
    /// namespace can enter it with others.
    fn is_inside(&self, ids: &Ids, map_name: &str, id: u32) -> bool {
        ids.is_mapped(id)
            && (self.may_be_inspected() || self.map(map_name).is_some_and(|map| map == ids.map))
    }

    /// We may signal only our own user's processes, in whichever user namespace they are.
    fn has_our_user(&self, uid: u32) -> bool {
        if self.pid == 0 || kill(Pid::from_raw(self.pid as i32), None).is_err() {
            return false;
        }
        let we_are_the_hosts_root = opens_as_owner("/proc".as_ref());
        if !we_are_the_hosts_root {
            return true;
        }
        // Anyone can become a process of root's after connecting, by running a program like `su`.
        match self.map("uid_map").as_deref() {
            Some(map) if !map.is_empty() && map == USERS.map => true,
            Some([MappedRange { outside, len: 1, .. }]) => *outside == u64::from(uid),
            _ => false,
        }
    }

    /// From Linux 6.11 on, this succeeds for a process in our user namespace that has our own ids
    /// or that we have power over. Unlike the other tests, it reaches into other PID namespaces.
    fn may_be_inspected(&self) -> bool {
        let Some(pidfd) = &self.pidfd else { return false };
        // SAFETY: this request takes no pointer.
        let namespace =
            unsafe { libc::ioctl(pidfd.as_raw_fd(), libc::PIDFD_GET_USER_NAMESPACE, 0) };
        if namespace < 0 {
            return false;
        }
        // SAFETY: the kernel has just opened this descriptor for us.
        drop(unsafe { OwnedFd::from_raw_fd(namespace) });
        true
    }

    fn map(&self, name: &str) -> Option<Vec<MappedRange>> {
        // The /proc of another PID namespace would show a different process under this number.
        let own_pid = std::process::id().to_string();
        if self.pid == 0 || fs::read_link("/proc/self").ok()? != Path::new(&own_pid) {
            return None;
        }
        read_map(format!("/proc/{}/{name}", self.pid).as_ref()).ok()
    }

    /// Ask this last: if it has ended, what we learnt by its pid may be about another process.
    fn still_has_its_pid(&self) -> bool {
        let Some(pidfd) = &self.pidfd else { return true };
        poll(&mut [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(0)
    }
}
