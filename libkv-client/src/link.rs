//! One thread's connection to the bookkeeper, in guarded mode.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use kv_control::{Answer, AttachError, Call, Channel, Reply, Report, Request, connect};
use kv_heap::KeptFd;

use crate::attachment::{Heap, Origin};
use crate::{Error, Result};

pub(crate) struct Link {
    socket: KeptFd,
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
            let keeper_id = heap.gate.pass(|_| heap.store.keeper_id());
            let (report, report_file) = Report::create()?;
            let socket = connect(&origin.folder, Instant::now())?;
            let request = Request::Link {
                greeting: heap.greeting.clone(),
                heap_id: heap.store.superblock().id,
                lock_timeout_micros: origin.options.lock_timeout.as_micros() as u64,
            };
            Channel::new(&socket, Duration::ZERO).send(
                &request,
                [&[], &[]],
                &[report_file.as_fd()],
            )?;
            Ok(Self { socket: KeptFd::copy_of(&socket)?, report, woke_at: 0, keeper_id })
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
        let (socket, _) = self.socket.get().ok_or(Broken::Unsent)?;
        let channel =
            Channel::new(&socket, origin.options.bookkeeper_timeout + origin.options.lock_timeout);
        let request = Request::Call { call, key_bytes: payload[0].len(), room: out.len() };
        let failed = |error| Broken::Failed(Error::attaching(&origin.folder, error));
        let sent = match channel.send(&request, payload, &[]) {
            Err(error) if error.kind() == ErrorKind::TimedOut => return Err(failed(error.into())),
            sent => sent,
        };
        let mut receive = || -> io::Result<_> {
            let frame = channel.receive()?;
            channel.read(out.get_mut(..frame.payload_bytes).ok_or(ErrorKind::InvalidData)?)?;
            Ok(frame.message)
        };
        match receive() {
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
