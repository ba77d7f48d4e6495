//! Who is at the other end of a connection to the control socket.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use nix::errno::Errno;
use nix::sys::socket::{getsockopt, sockopt};

use super::peer_process::PeerProcess;
use crate::user_namespace::{GROUPS, USERS};

/// Stands for a user or a group that is shown with the overflow id, and may be any unmapped one.
/// The kernel gives this id to nobody.
pub const UNPROVEN: u32 = u32::MAX;

/// Who connected, as the kernel saw it.
#[derive(Clone, Debug)]
pub struct Peer {
    /// Zero if it is outside our PID namespace.
    pub pid: u32,
    /// As the kernel shows it. This is for people to read, and grants nothing.
    pub uid: u32,
    /// The same, or [`UNPROVEN`].
    pub user: u32,
    /// The primary group comes first. Any of them may be [`UNPROVEN`].
    pub groups: Vec<u32>,
}

impl Peer {
    pub fn of(socket: &UnixStream) -> io::Result<Self> {
        let credentials = getsockopt(socket, sockopt::PeerCredentials)?;
        let (pid, uid, gid) = (credentials.pid() as u32, credentials.uid(), credentials.gid());
        let process = || PeerProcess::of(socket, pid);
        let user_is_proven =
            !USERS.is_ambiguous(uid) || process().is_some_and(|process| process.proves_user(uid));
        let group_is_proven =
            !GROUPS.is_ambiguous(gid) || process().is_some_and(|process| process.proves_group(gid));

        let mut groups = vec![if group_is_proven { gid } else { UNPROVEN }];
        for gid in supplementary_groups(socket)? {
            groups.push(if GROUPS.is_ambiguous(gid) { UNPROVEN } else { gid });
        }
        Ok(Self { pid, uid, user: if user_is_proven { uid } else { UNPROVEN }, groups })
    }
}

fn supplementary_groups(socket: &UnixStream) -> io::Result<Vec<u32>> {
    let mut groups = vec![0u32; 64];
    loop {
        let mut bytes = size_of_val(&groups[..]) as libc::socklen_t;
        // SAFETY: the kernel writes at most `bytes` bytes, which is the buffer's size.
        let result = unsafe {
            let buffer = groups.as_mut_ptr().cast();
            libc::getsockopt(
                socket.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_PEERGROUPS,
                buffer,
                &mut bytes,
            )
        };
        let result = Errno::result(result);
        groups.resize(bytes as usize / size_of::<u32>(), 0);
        if result != Err(Errno::ERANGE) {
            return Ok(result.map(|_| groups)?);
        }
    }
}
