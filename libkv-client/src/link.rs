//! One thread's connection to the bookkeeper, in guarded mode or only to report its reads.
//!
//! A call goes through the mailbox while the bookkeeper polls that, and otherwise over the socket.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use kv_control::{
    Answer, AttachError, Call, Channel, Greeting, LinkFile, Mailbox, Reply, Report, Request, Role,
    connect,
};
use kv_heap::host::{self, Stopwatch};
use kv_heap::{KeptFd, Stage};

use crate::attachment::{Heap, Origin};
use crate::{Error, Result};

/// How long we spin for an answer. That is about what it costs to sleep and be woken.
const LONGEST_SPIN: Duration = Duration::from_micros(20);
/// Most answers come before the clock has to be read.
const SPINS_PER_CLOCK_READING: usize = 64;
/// How often we look for an answer if there is no socket to sleep on.
const NAP: Duration = Duration::from_millis(1);

pub(crate) struct Link {
    socket: KeptFd,
    mailbox: Option<Mailbox>,
    pub report: Report,
    woke_at: u64,
    /// The bookkeeper that we linked to.
    pub keeper_id: u64,
}

pub(crate) enum Broken {
    /// The call never arrived, so it can be sent again.
    Unsent,
    Failed(Error),
}

impl Link {
    /// Waits for no answer, so that a stopped bookkeeper delays no read.
    pub fn open(origin: &Origin, heap: &Heap) -> Result<Self> {
        let open = || {
            let keeper_id = heap.gate.pass_to_read(|| heap.store.keeper_id());
            let (LinkFile { report, mailbox }, file) = LinkFile::create()?;
            let socket = connect(&origin.folder, Instant::now())?;
            // A direct client carries out its own writes.
            let role = if heap.role == Role::Direct { Role::ReadOnly } else { heap.greeting.role };
            let request = Request::Link {
                greeting: Greeting { role, ..heap.greeting.clone() },
                heap_id: heap.store.superblock().id,
                lock_timeout_micros: origin.options.lock_timeout.as_micros() as u64,
            };
            Channel::new(&socket, Duration::ZERO).send(&request, [&[], &[]], &[file.as_fd()])?;
            Ok(Self { socket: KeptFd::copy_of(&socket)?, mailbox, report, woke_at: 0, keeper_id })
        };
        open().map_err(|error| Error::attaching(&origin.folder, AttachError::Io(error)))
    }

    /// Call after reading. False if the link is broken.
    #[inline]
    pub fn keep_reporting(&mut self) -> bool {
        !self.report.needs_wake(&mut self.woke_at) || self.wake()
    }

    #[cold]
    fn wake(&self) -> bool {
        self.socket.get().is_some_and(|(socket, _)| {
            // A frame this small is sent whole or not at all.
            let sent = Channel::new(&socket, Duration::ZERO).send(&Request::Wake, [&[], &[]], &[]);
            sent.err().is_none_or(|error| error.kind() == ErrorKind::TimedOut)
        })
    }

    pub fn call(
        &self,
        origin: &Origin,
        call: Call,
        payload: [&[u8]; 2],
        out: &mut [u8],
    ) -> Result<Answer, Broken> {
        if let Some(mailbox) = &self.mailbox {
            if mailbox.post(call, payload, out.len()) && is_taken_soon(mailbox) {
                // It may have been carried out, so whatever goes wrong, it must not be sent again.
                return self
                    .collect(mailbox, origin, out)
                    .ok_or(Broken::Failed(Error::Interrupted));
            }
            mailbox.bypass();
        }
        self.call_over_socket(origin, call, payload, out)
    }

    /// Gets the answer to a call that the bookkeeper has taken from the mailbox.
    #[inline(never)]
    fn collect(&self, mailbox: &Mailbox, origin: &Origin, out: &mut [u8]) -> Option<Answer> {
        if !is_answered(mailbox) {
            match self.socket.get() {
                Some((socket, _)) if mailbox.handoff().stop_watching() => {
                    return match receive(Channel::new(&socket, timeout(origin)), out) {
                        Ok(Some(Reply::Answer(answer))) => Some(answer),
                        _ => None,
                    };
                }
                Some(_) => {}
                // The host has closed our socket, and the bookkeeper had not noticed yet.
                None => {
                    let began = Stopwatch::start();
                    while !is_answered(mailbox) && began.elapsed() < timeout(origin) {
                        host::sleep(NAP);
                    }
                }
            }
        }
        if is_answered(mailbox) { mailbox.read_answer(out) } else { None }
    }

    #[inline(never)]
    fn call_over_socket(
        &self,
        origin: &Origin,
        call: Call,
        payload: [&[u8]; 2],
        out: &mut [u8],
    ) -> Result<Answer, Broken> {
        let (socket, _) = self.socket.get().ok_or(Broken::Unsent)?;
        let channel = Channel::new(&socket, timeout(origin));
        let request = Request::Call { call, key_bytes: payload[0].len(), room: out.len() };
        let failed = |error| Broken::Failed(Error::attaching(&origin.folder, error));
        let sent = match channel.send(&request, payload, &[]) {
            Err(error) if error.kind() == ErrorKind::TimedOut => return Err(failed(error.into())),
            sent => sent,
        };
        match receive(channel, out) {
            Ok(Some(Reply::Answer(answer))) => Ok(answer),
            Ok(Some(Reply::Refused(refusal))) => Err(failed(refusal.into())),
            // A reset means that the other side closed with part of our request unread.
            Err(error) if sent.is_err() || error.kind() == ErrorKind::ConnectionReset => {
                Err(Broken::Unsent)
            }
            _ => Err(Broken::Failed(Error::Interrupted)),
        }
    }
}

fn timeout(origin: &Origin) -> Duration {
    origin.options.bookkeeper_timeout + origin.options.lock_timeout
}

fn receive(channel: Channel<'_>, out: &mut [u8]) -> io::Result<Option<Reply>> {
    let frame = channel.receive()?;
    channel.read(out.get_mut(..frame.payload_bytes).ok_or(ErrorKind::InvalidData)?)?;
    Ok(frame.message)
}

fn is_answered(mailbox: &Mailbox) -> bool {
    matches!(mailbox.handoff().stage(), Some(Stage::Open | Stage::Closed))
}

/// Spins for the answer to a call that has been posted. False if the call was withdrawn instead.
fn is_taken_soon(mailbox: &Mailbox) -> bool {
    let mut began = None;
    loop {
        for _ in 0..SPINS_PER_CLOCK_READING {
            if is_answered(mailbox) {
                return true;
            }
            std::hint::spin_loop();
        }
        if began.get_or_insert_with(Stopwatch::start).elapsed() >= LONGEST_SPIN {
            return !mailbox.handoff().withdraw();
        }
    }
}

#[cfg(test)]
mod tests;
