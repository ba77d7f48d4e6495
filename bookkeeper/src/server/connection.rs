//! One connection, which is served in batches: receive, answer, send. It borrows its worker's
//! buffers, and keeps memory of its own only for what is left over.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::{Duration, Instant};

use kv_protocol::{Exchange, Pause, Session};
use kv_store::SyncTicket;
use tracing::debug;

use super::admission::Admission;
use super::backlog::Backlog;
use super::connection_list::{Registration, State};
use super::traffic::Traffic;
use super::transport::{Buffers, Received, Transport};
use crate::pool::Heap;
use crate::security::Credentials;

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

pub struct Connection {
    pub registration: Registration,
    pub next: Next,
    /// Events come only on a change, so we remember that there may be more to read.
    pub may_have_input: bool,
    pub peer_has_closed: bool,
    has_had_last_input: bool,
    has_broken_tls: bool,
    transport: Transport,
    admission: Admission,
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
    pub fn new(
        transport: Transport,
        registration: Registration,
        admission: Admission,
        session: Session,
    ) -> Self {
        if admission.is_pending() {
            registration.set_pending(transport.socket.clone());
        }
        Self {
            registration,
            next: Next::Readable,
            may_have_input: false,
            peer_has_closed: false,
            has_had_last_input: false,
            has_broken_tls: false,
            transport,
            admission,
            session,
            input: Backlog::default(),
            output: Backlog::default(),
            pause: Some(Pause::NeedsInput),
            blocked_since: None,
            awaited: None,
        }
    }

    pub fn buffered_bytes(&self) -> usize {
        self.input.held_bytes() + self.output.held_bytes() + self.transport.held_bytes()
    }

    /// The first half of a batch. Returns how much it has put in the buffers, or `None` if the batch
    /// ends.
    pub fn receive(
        &mut self,
        buffers: &mut Buffers,
        traffic: &Traffic,
    ) -> io::Result<Option<usize>> {
        if self.awaits_disk() {
            return Ok(None);
        }
        if self.has_output() {
            if self.transport.flush()? > 0 {
                self.registration.note_progress();
            }
            let sent = self.transport.send(self.output.rest(), buffers)?;
            self.note_sent(sent, traffic);
            self.output.consume(sent);
        }
        if self.has_output() || self.pause == Some(Pause::Close) {
            return Ok(None);
        }
        if self.pause != Some(Pause::NeedsInput) {
            return Ok(Some(0));
        }
        Ok(Some(self.read(buffers, traffic)?).filter(|&received| received > 0))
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
        (buffers, fresh): (&mut Buffers, usize),
        mut requests: u32,
        exchange: &mut Exchange<'_>,
        heap: &Arc<Heap>,
        traffic: &Traffic,
    ) -> io::Result<()> {
        let fresh = &buffers.received[..fresh];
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
        self.admit_if_ready();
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
        let sent =
            if self.awaited.is_some() { 0 } else { self.transport.send(exchange.out, buffers)? };
        self.note_sent(sent, traffic);
        self.output.extend(&exchange.out[sent..]);
        Ok(())
    }

    /// Works out when it is to be served again.
    pub fn schedule(&mut self) -> Next {
        let (state, next) = match self.pause {
            _ if self.awaited.is_some() => (State::Working, Next::Synced),
            _ if self.has_output() => (State::Sending, Next::Writable),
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

    pub fn fd(&self) -> RawFd {
        self.transport.socket.as_raw_fd()
    }

    pub fn is_outdated(&self, credentials: &Credentials) -> bool {
        self.admission.is_outdated(credentials)
    }

    pub fn close(mut self, buffers: &mut Buffers, traffic: &Traffic) {
        let is_mistaken = self.transport.is_plain()
            && self.admission.lacks_tls(&self.transport)
            && !self.session.has_identified();
        if is_mistaken {
            debug!("{} does not speak TLS", self.registration.peer());
        }
        if is_mistaken || self.transport.is_handshaking() {
            traffic.failed_handshakes.fetch_add(1, Relaxed);
        }
        if self.output.rest().is_empty() && !self.has_broken_tls {
            self.transport.say_goodbye(buffers);
        }
    }

    fn has_output(&self) -> bool {
        !self.output.rest().is_empty() || self.transport.has_unsent()
    }

    /// Returns how much of requests it has put in the buffers.
    fn read(&mut self, buffers: &mut Buffers, traffic: &Traffic) -> io::Result<usize> {
        if self.has_had_last_input {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let most = self.admission.read_limit()?.unwrap_or(Buffers::READ_BYTES);
        let was_plain = self.transport.is_plain();
        let Received { bytes, raw_bytes, is_last } =
            self.transport.receive(most, buffers).inspect_err(|it| self.note_error(it, traffic))?;
        if self.transport.is_plain() && !was_plain {
            self.session = self.admission.session_without_tls();
        }
        self.admission.count(raw_bytes);
        self.admit_if_ready();
        // A short read has emptied the socket, which saves the call that would say so.
        self.may_have_input =
            raw_bytes == most || (self.peer_has_closed && raw_bytes > 0) || is_last;
        self.has_had_last_input = is_last;
        if raw_bytes > 0 {
            traffic.bytes_read.fetch_add(bytes as u64, Relaxed);
            self.registration.note_progress();
        }
        Ok(bytes)
    }

    #[cold]
    fn note_error(&mut self, error: &io::Error, traffic: &Traffic) {
        if error.kind() == ErrorKind::InvalidData {
            debug!("TLS with {} has failed: {error}", self.registration.peer());
            traffic.tls_errors.fetch_add(self.transport.is_encrypted().into(), Relaxed);
            self.has_broken_tls = true;
        }
    }

    fn admit_if_ready(&mut self) {
        if self.admission.is_pending()
            && !self.admission.lacks_tls(&self.transport)
            && !self.session.awaits_login()
        {
            self.admission.admit();
            self.registration.set_admitted();
        }
    }

    fn note_sent(&self, bytes: usize, traffic: &Traffic) {
        if bytes > 0 {
            traffic.bytes_written.fetch_add(bytes as u64, Relaxed);
            self.registration.note_progress();
        }
    }
}
