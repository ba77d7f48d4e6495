//! Keeping a file description open for exactly as long as this address space exists.
//!
//! A descriptor would not do: the host program may close it, and its children inherit it.

use std::io::{self, IoSlice};
use std::mem::{ManuallyDrop, MaybeUninit};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use rustix::mm::{Advice, MapFlags, ProtFlags};
use rustix::net::{
    self, AddressFamily, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketFlags,
    SocketType,
};

use crate::page::Page;
use crate::syscall::{because, syscall};
use crate::{ForkMark, seccomp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AnchorKind {
    /// A page of the file, mapped so that children do not inherit it.
    Mapping,
    /// For overlayfs and its like, where a mapping holds the file underneath and not the one that
    /// was locked. The description waits unread in a socket, and an asynchronous poll that never
    /// ends holds that socket. The kernel ties such a poll to the address space.
    Poll,
}

impl AnchorKind {
    /// [`AnchorKind::Poll`] where the file system is known to need it.
    pub fn guess_for(file: impl AsFd) -> Self {
        const OVERLAYFS_MAGIC: u32 = 0x794c_7630;
        match rustix::fs::fstatfs(file) {
            Ok(system) if system.f_type as u32 == OVERLAYFS_MAGIC => Self::Poll,
            _ => Self::Mapping,
        }
    }
}

pub(crate) struct Anchor {
    hold: ManuallyDrop<Hold>,
    fork: ForkMark,
}

#[expect(dead_code, reason = "the fields are there to be dropped")]
enum Hold {
    Mapping(Page),
    Poll(AioContext),
}

impl Anchor {
    pub fn new(file: OwnedFd, kind: AnchorKind) -> io::Result<Self> {
        let fork = ForkMark::new()?;
        let hold = match kind {
            AnchorKind::Mapping => {
                let page = Page::of_file(file.as_fd(), ProtFlags::empty(), MapFlags::SHARED)?;
                page.advise(Advice::LinuxDontFork)?;
                Hold::Mapping(page)
            }
            AnchorKind::Poll => Hold::Poll(park_in_socket(&file).map_err(|error| {
                because("on this file system (overlayfs?) a process needs Linux AIO to show that it lives, and that fails", error)
            })?),
        };
        Ok(Self { hold: ManuallyDrop::new(hold), fork })
    }
}

impl Drop for Anchor {
    fn drop(&mut self) {
        // A child never had the anchor, and may have put something else at its address.
        if !self.fork.is_inherited() {
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.hold) };
        }
    }
}

fn park_in_socket(file: &OwnedFd) -> io::Result<AioContext> {
    let try_calls = || {
        for call in [libc::SYS_io_setup, libc::SYS_io_submit, libc::SYS_io_destroy] {
            // SAFETY: with all arguments zero, each fails and does nothing.
            let _ = unsafe { syscall(call, &[]) };
        }
    };
    if !seccomp::survives(try_calls) {
        return Err(io::Error::other("a seccomp filter forbids io_setup"));
    }
    let (sender, receiver) =
        net::socketpair(AddressFamily::UNIX, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
    let (files, mut space) =
        ([file.as_fd()], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&files));
    net::sendmsg(&sender, &[IoSlice::new(&[0])], &mut control, SendFlags::DONTWAIT)?;
    let context = AioContext::new()?;
    context.poll_for_ever(&receiver)?;
    Ok(context)
}

struct AioContext(usize);

impl AioContext {
    fn new() -> io::Result<Self> {
        let mut id = 0usize;
        // SAFETY: the kernel writes one word.
        unsafe { syscall(libc::SYS_io_setup, &[1, (&raw mut id).expose_provenance()]) }?;
        Ok(Self(id))
    }

    /// It waits for no event but a hang-up, which a datagram socket never has.
    fn poll_for_ever(&self, socket: &OwnedFd) -> io::Result<()> {
        const IOCB_CMD_POLL: u64 = 5;
        // `struct iocb`, whose third word has the opcode, a priority and the descriptor.
        let mut request = [0u64; 8];
        request[2] = (socket.as_raw_fd() as u64) << 32 | IOCB_CMD_POLL;
        let list = [request.as_mut_ptr()];
        // SAFETY: the kernel is done with the list and the request when the call returns.
        unsafe { syscall(libc::SYS_io_submit, &[self.0, 1, list.as_ptr().expose_provenance()]) }?;
        Ok(())
    }
}

impl Drop for AioContext {
    fn drop(&mut self) {
        // SAFETY: the context is ours.
        let _ = unsafe { syscall(libc::SYS_io_destroy, &[self.0]) };
    }
}
