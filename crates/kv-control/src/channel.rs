//! Frames on a unix stream socket. Nothing here raises SIGPIPE or waits past its deadline.
//!
//! A frame is two little-endian 32-bit lengths, a message in postcard's encoding, and raw payload.
//! After the message comes the sender's [`REVISION`], which the 0.1 release lacks and ignores.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags, SocketType,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Folder;

/// Rises when one side may expect more of the other. The 0.1 release counts as zero.
const REVISION: u32 = 1;
const MAX_MESSAGE_BYTES: usize = 2048;
/// All but the longest messages fit on the stack, which may be tiny.
const SHORT_MESSAGE_BYTES: usize = 256;
const MAX_FILES: usize = 4;
const FILES_SPACE: usize = rustix::cmsg_space!(ScmRights(MAX_FILES));

pub fn connect(folder: &Folder, deadline: Instant) -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    folder.with_socket_path(|path| {
        loop {
            match net::connect(&socket, &SocketAddrUnix::new(path)?) {
                Err(Errno::AGAIN) if Instant::now() > deadline => {
                    return Err(ErrorKind::TimedOut.into());
                }
                Err(Errno::AGAIN | Errno::INTR) => std::thread::sleep(Duration::from_millis(1)),
                result => return Ok(result?),
            }
        }
    })?;
    Ok(socket)
}

pub struct Frame<T> {
    /// `None` if it is of a kind that this version does not know.
    pub message: Option<T>,
    /// Whether the sender is of the 0.1 release.
    pub is_legacy: bool,
    /// To be read next.
    pub payload_bytes: usize,
    pub files: Vec<OwnedFd>,
}

#[derive(Clone, Copy)]
pub struct Channel<'a> {
    pub socket: BorrowedFd<'a>,
    pub deadline: Instant,
}

impl<'a> Channel<'a> {
    pub fn new(socket: &'a impl AsFd, timeout: Duration) -> Self {
        Self { socket: socket.as_fd(), deadline: Instant::now() + timeout }
    }

    pub fn send(
        &self,
        message: &impl Serialize,
        payload: [&[u8]; 2],
        mut files: &[BorrowedFd<'_>],
    ) -> io::Result<()> {
        debug_assert!(files.len() <= MAX_FILES, "more would be dropped without a word");
        let message = (message, REVISION);
        let (mut short, mut long) = ([0; SHORT_MESSAGE_BYTES], Vec::new());
        let message = postcard::to_slice(&message, &mut short)
            .or_else(|_| {
                long.resize(MAX_MESSAGE_BYTES, 0);
                postcard::to_slice(&message, &mut long)
            })
            .map_err(|_| ErrorKind::InvalidInput)?;
        let lengths = [message.len(), payload[0].len() + payload[1].len()]
            .map(|len| (len as u32).to_le_bytes());
        let mut parts = [lengths.as_flattened(), message, payload[0], payload[1]].map(IoSlice::new);
        let mut parts = &mut parts[..];
        while !parts.is_empty() {
            let mut space = [MaybeUninit::uninit(); FILES_SPACE];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if !files.is_empty() {
                control.push(SendAncillaryMessage::ScmRights(files));
            }
            let flags = SendFlags::NOSIGNAL | SendFlags::DONTWAIT;
            let sent = self.when_ready(PollFlags::OUT, || {
                net::sendmsg(self.socket, parts, &mut control, flags)
            })?;
            IoSlice::advance_slices(&mut parts, sent);
            files = &[];
        }
        Ok(())
    }

    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<Frame<T>> {
        let (mut lengths, mut files) = ([[0; 4]; 2], Vec::new());
        self.fill(lengths.as_flattened_mut(), &mut files)?;
        let [message_bytes, payload_bytes] =
            lengths.map(|bytes| u32::from_le_bytes(bytes) as usize);
        let (mut short, mut long) = ([0; SHORT_MESSAGE_BYTES], Vec::new());
        let message = match message_bytes {
            ..=SHORT_MESSAGE_BYTES => &mut short[..message_bytes],
            bytes if bytes > MAX_MESSAGE_BYTES => return Err(ErrorKind::InvalidData.into()),
            bytes => {
                long.resize(bytes, 0);
                &mut long[..]
            }
        };
        self.read(message)?;
        let (message, revision) = postcard::take_from_bytes(message).ok().unzip();
        Ok(Frame {
            message,
            is_legacy: revision.is_none_or(<[u8]>::is_empty),
            payload_bytes,
            files,
        })
    }

    pub fn read(&self, out: &mut [u8]) -> io::Result<()> {
        self.fill(out, &mut Vec::new())
    }

    /// Waits until there is something to read, or the other side has gone.
    pub fn wait_readable(&self) -> io::Result<()> {
        self.wait(PollFlags::IN)
    }

    /// Whether the other side has closed its socket.
    pub fn is_abandoned(&self) -> bool {
        Self { deadline: Instant::now(), ..*self }.wait(PollFlags::empty()).is_ok()
    }

    fn fill(&self, mut out: &mut [u8], files: &mut Vec<OwnedFd>) -> io::Result<()> {
        while !out.is_empty() {
            let mut space = [MaybeUninit::uninit(); FILES_SPACE];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT;
            let receive =
                || net::recvmsg(self.socket, &mut [IoSliceMut::new(out)], &mut control, flags);
            let received = self.when_ready(PollFlags::IN, receive)?.bytes;
            for message in control.drain() {
                if let RecvAncillaryMessage::ScmRights(rights) = message {
                    files.extend(rights);
                }
            }
            if received == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            out = &mut out[received..];
        }
        Ok(())
    }

    fn when_ready<T>(
        &self,
        event: PollFlags,
        mut call: impl FnMut() -> Result<T, Errno>,
    ) -> io::Result<T> {
        loop {
            match call() {
                Err(Errno::AGAIN | Errno::INTR) => self.wait(event)?,
                result => return Ok(result?),
            }
        }
    }

    fn wait(&self, event: PollFlags) -> io::Result<()> {
        loop {
            let left = self.deadline.saturating_duration_since(Instant::now());
            match poll(&mut [PollFd::new(&self.socket, event)], left.try_into().ok().as_ref()) {
                Ok(0) => return Err(ErrorKind::TimedOut.into()),
                Err(Errno::INTR) => {}
                result => return Ok(result.map(drop)?),
            }
        }
    }
}
