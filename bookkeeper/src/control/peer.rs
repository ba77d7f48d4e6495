use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use nix::errno::Errno;
use nix::sys::socket::{getsockopt, sockopt};

/// Who connected, as the kernel saw it.
#[derive(Clone, Debug)]
pub struct Peer {
    /// Zero if it is outside our PID namespace.
    pub pid: u32,
    pub uid: u32,
    /// The primary group comes first.
    pub groups: Vec<u32>,
}

impl Peer {
    pub fn of(socket: &UnixStream) -> io::Result<Self> {
        let credentials = getsockopt(socket, sockopt::PeerCredentials)?;
        let mut groups = supplementary_groups(socket)?;
        groups.insert(0, credentials.gid());
        Ok(Self { pid: credentials.pid() as u32, uid: credentials.uid(), groups })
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
