//! The client's side of attaching.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use crate::down::read_text;
use crate::{
    Channel, Folder, Greeting, PROTOCOL_VERSION, Refusal, Reply, Request, Role, Ticket, connect,
};

pub struct Admission {
    pub role: Role,
    pub pid: u32,
    /// `None` if the client has opened the file itself.
    pub ticket: Option<Ticket>,
    pub heap: File,
    /// The heap file again, for asking the kernel whether the owner of a lock is alive.
    pub probe: OwnedFd,
    /// Only for [`Role::Direct`].
    pub presence: Option<OwnedFd>,
    /// The slow tier, if there is one.
    pub slow: Option<File>,
}

#[derive(Debug, thiserror::Error)]
pub enum AttachError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl Greeting {
    pub fn new(pool: &str, role: Role, has_keys: bool) -> Self {
        let mut name = [0; 16];
        let program = std::env::args_os().next().unwrap_or_default();
        let program =
            program.as_encoded_bytes().rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        let len = program.len().min(name.len());
        name[..len].copy_from_slice(&program[..len]);
        Self { version: PROTOCOL_VERSION, pool: pool.into(), role, has_keys, ticket: None, name }
    }
}

pub fn request_admission(
    folder: &Folder,
    greeting: &Greeting,
    timeout: Duration,
) -> Result<Admission, AttachError> {
    if folder.is_usurped() {
        return Err(io::Error::other(
            "the folder belongs to another user; remove it, or set KV_DIR",
        )
        .into());
    }
    let deadline = Instant::now() + timeout;
    let socket = connect(folder, deadline)?;
    let channel = Channel { socket: socket.as_fd(), deadline };
    // A refusal may be on its way even if sending fails.
    let sent = channel.send(&Request::Attach(greeting.clone()), [&[], &[]], &[]);
    let frame = channel.receive().map_err(|error| sent.err().unwrap_or(error))?;
    let (role, pid, ticket) = match frame.message {
        Some(Reply::Attached { role, pid, ticket }) => (role, pid, Some(ticket)),
        Some(Reply::Refused(Refusal::Down(start))) => {
            return Err(Refusal::Down(start + &read_text(channel, frame.payload_bytes)?).into());
        }
        Some(Reply::Refused(refusal)) => return Err(refusal.into()),
        _ => return Err(io::Error::new(ErrorKind::InvalidData, "its reply makes no sense").into()),
    };
    let mut files = frame.files.into_iter();
    let mut next = || files.next().ok_or_else(|| io::Error::from(rustix::io::Errno::MFILE));
    let (heap, probe) = (next()?.into(), next()?);
    let presence = (role == Role::Direct).then(next).transpose()?;
    // Until the bookkeeper has closed its copy, that would keep our presence alive after death.
    channel.wait_readable()?;
    Ok(Admission { role, pid, ticket, heap, probe, presence, slow: files.next().map(Into::into) })
}
