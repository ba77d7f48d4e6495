//! One connection, which is served in batches: receive, answer, send. It borrows its worker's
//! buffers, and keeps memory of its own only for what is left over.

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::{Duration, Instant};

use kv_protocol::{Exchange, Pause, Session};
use kv_store::SyncTicket;
use socket2::Socket;

use super::connection_list::{Registration, State};
use super::traffic::Traffic;
use crate::pool::Heap;

/// A batch ends once this much is to be sent, and the next waits until it has been.
const BATCH_OUTPUT_BYTES: usize = 64 << 10;
/// Bounds a batch of commands that take many steps and print little.
const BATCH_STEPS: u32 = 2048;
/// How long a command waits for a lock, and how much of that without sleeping.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);
const LOCK_SPIN: Duration = Duration::from_micros(50);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_millis(20);

/// When the connection is to be served again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Readable,
    Writable,
    AtOnce,
    At(Instant),
    /// After the backup's next round.
    Synced,
    Never,
}

#[derive(Default)]
struct Backlog {
    bytes: Vec<u8>,
    start: usize,
}

impl Backlog {
    fn rest(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    fn extend(&mut self, more: &[u8]) {
        if !more.is_empty() {
            self.bytes.drain(..std::mem::take(&mut self.start));
            self.bytes.extend_from_slice(more);
        }
    }

    fn consume(&mut self, count: usize) {
        self.start += count;
        if self.start > self.bytes.len() / 2 {
            *self = Self { bytes: self.rest().to_vec(), start: 0 };
        }
    }
}

pub struct Connection {
    pub socket: Socket,
    pub registration: Registration,
    pub next: Next,
    /// Events come only on a change, so we remember that there may be more to read.
    pub may_have_input: bool,
    pub peer_has_closed: bool,
    session: Session,
    input: Backlog,
    output: Backlog,
    /// Why the last batch ended, unless it was full.
    pause: Option<Pause>,
    blocked_since: Option<Instant>,
    /// What must be on disk before any of the output is sent.
    awaited: Option<(Arc<Heap>, SyncTicket)>,
}

impl Connection {
    pub fn new(socket: Socket, registration: Registration) -> Self {
        Self {
            socket,
            registration,
            next: Next::Readable,
            may_have_input: false,
            peer_has_closed: false,
            session: Session::default(),
            input: Backlog::default(),
            output: Backlog::default(),
            pause: Some(Pause::NeedsInput),
            blocked_since: None,
            awaited: None,
        }
    }

    pub fn buffered_bytes(&self) -> usize {
        self.input.bytes.len() + self.output.bytes.len()
    }

    /// The first half of a batch. Returns how much it has put in `room`, or `None` if the batch
    /// ends.
    pub fn receive(&mut self, room: &mut [u8], traffic: &Traffic) -> io::Result<Option<usize>> {
        if self.awaits_disk() {
            return Ok(None);
        }
        if !self.output.rest().is_empty() {
            let sent = self.send(self.output.rest(), traffic)?;
            self.output.consume(sent);
        }
        if !self.output.rest().is_empty() || self.pause == Some(Pause::Close) {
            return Ok(None);
        }
        if self.pause != Some(Pause::NeedsInput) {
            return Ok(Some(0));
        }
        let received = match (&self.socket).read(room) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            result => result?,
        };
        // A short read has emptied the socket, which saves the call that would say so.
        self.may_have_input = received == room.len() || (self.peer_has_closed && received > 0);
        traffic.bytes_read.fetch_add(received as u64, Relaxed);
        if received == 0 {
            return Ok(None);
        }
        self.registration.note_progress();
        Ok(Some(received))
    }

    /// Replies that cannot be made good are never sent: the connection ends instead.
    fn awaits_disk(&mut self) -> bool {
        let Some((heap, ticket)) = &self.awaited else { return false };
        match heap.store.journal().map(|journal| journal.redeem(*ticket)) {
            Some(Poll::Pending) => return true,
            Some(Poll::Ready(Err(error))) => {
                (self.output, self.pause) = (Backlog::default(), Some(Pause::Close));
                if self.session.speaks_text() {
                    self.output.extend(format!("SERVER_ERROR {error}\r\n").as_bytes());
                }
            }
            _ => {}
        }
        self.awaited = None;
        false
    }

    /// The second half, which carries out up to `requests` commands.
    pub fn answer(
        &mut self,
        fresh: &[u8],
        mut requests: u32,
        exchange: &mut Exchange<'_>,
        heap: &Arc<Heap>,
        traffic: &Traffic,
    ) -> io::Result<()> {
        let has_backlog = !self.input.rest().is_empty();
        if has_backlog {
            self.input.extend(fresh);
        }
        let input = if has_backlog { self.input.rest() } else { fresh };
        let mut used = 0;
        self.registration.set_state(State::Working);
        let last_pause = self.pause.take();
        for _ in 0..BATCH_STEPS {
            exchange.overdue = last_pause == Some(Pause::Locked)
                && self.blocked_since.is_some_and(|since| since.elapsed() > LOCK_TIMEOUT);
            match self.session.step(&input[used..], exchange) {
                Ok(consumed) => (used, self.blocked_since) = (used + consumed, None),
                Err(pause) => self.pause = Some(pause),
            }
            requests -= u32::from(self.session.is_between_commands());
            let is_full = requests == 0 || exchange.out.len() >= BATCH_OUTPUT_BYTES;
            if self.pause.is_some() || is_full {
                break;
            }
        }
        if self.pause != last_pause {
            self.blocked_since = None;
        }
        traffic.yields.fetch_add(self.pause.is_none().into(), Relaxed);
        if has_backlog {
            self.input.consume(used);
        } else {
            self.input.extend(&fresh[used..]);
        }
        if let Some(journal) = heap.store.journal()
            && exchange.writer.owes_sync()
        {
            self.awaited = Some((heap.clone(), journal.ticket(Duration::ZERO)));
        }
        let sent = if self.awaited.is_some() { 0 } else { self.send(exchange.out, traffic)? };
        self.output.extend(&exchange.out[sent..]);
        Ok(())
    }

    /// Works out when it is to be served again.
    pub fn schedule(&mut self) -> Next {
        let (state, next) = match self.pause {
            _ if self.awaited.is_some() => (State::Working, Next::Synced),
            _ if !self.output.rest().is_empty() => (State::Sending, Next::Writable),
            Some(Pause::Close) => (State::Idle, Next::Never),
            Some(Pause::Locked | Pause::Moving) => {
                let waited = self.blocked_since.get_or_insert_with(Instant::now).elapsed();
                let later = Next::At(Instant::now() + LONGEST_RETRY_PAUSE.min(waited / 4));
                (State::Working, if waited < LOCK_SPIN { Next::AtOnce } else { later })
            }
            Some(Pause::NeedsInput) if !self.may_have_input => (
                if self.input.rest().is_empty() { State::Idle } else { State::Receiving },
                Next::Readable,
            ),
            _ => (State::Working, Next::AtOnce),
        };
        self.registration.set_state(state);
        next
    }

    fn send(&self, bytes: &[u8], traffic: &Traffic) -> io::Result<usize> {
        if bytes.is_empty() {
            return Ok(0);
        }
        match self.socket.send(bytes) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            Err(error) => Err(error),
            Ok(sent) => {
                traffic.bytes_written.fetch_add(sent as u64, Relaxed);
                self.registration.note_progress();
                Ok(sent)
            }
        }
    }
}
