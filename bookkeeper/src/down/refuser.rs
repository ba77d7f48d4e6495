//! The thread that answers the socket clients of a pool that is down, with the cause.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};

use super::outage::Outage;
use crate::limits;
use crate::security::Security;
use crate::server::{Admission, Buffers, Listener, Transport};

/// Bounds how long it takes to stop.
const POLL_MILLIS: u8 = 50;
const MOST_CONNECTIONS: usize = 256;
const READ_BYTES: usize = 16 << 10;
const LONGEST_CONNECTION: Duration = Duration::from_secs(10);
/// libmemcached reads no longer line.
const LONGEST_CAUSE_BYTES: usize = 1000;
/// The cause names files and hosts, which are no business of a client that has not authenticated.
const CAUSE_FOR_STRANGERS: &str = "this pool is down; the bookkeeper's log says why";

const BINARY_HEADER_BYTES: usize = 24;
const BINARY_REQUEST: u8 = 0x80;
const BINARY_REPLY: u8 = 0x81;
const TEMPORARY_FAILURE: u16 = 0x86;

/// Stops when dropped.
pub(super) struct Refuser {
    stop: Arc<AtomicBool>,
    outage: Arc<Outage>,
    thread: Option<JoinHandle<()>>,
}

/// It stays open after our answer, since closing it with a request unread would lose that answer.
struct Connection {
    transport: Transport,
    admission: Admission,
    accepted_at: Instant,
    is_answered: bool,
}

impl Refuser {
    /// `None` if the pool has no socket.
    pub fn start(
        listeners: &[Arc<Listener>],
        security: &Arc<Security>,
        outage: &Arc<Outage>,
    ) -> Result<Option<Self>> {
        if listeners.is_empty() {
            return Ok(None);
        }
        let stop = Arc::new(AtomicBool::new(false));
        let (its_stop, its_outage, listeners) = (stop.clone(), outage.clone(), listeners.to_vec());
        let security = security.clone();
        let run = move || {
            // Meanwhile, clients wait in the listeners' queues.
            its_outage.hold_client(|| its_stop.load(Relaxed));
            let (mut connections, mut buffers) = (Vec::new(), Buffers::new());
            while !its_stop.load(Relaxed) && !its_outage.is_over() {
                connections.retain_mut(|it: &mut Connection| {
                    it.serve(&its_outage, &mut buffers).is_ok()
                        && it.accepted_at.elapsed() < LONGEST_CONNECTION
                });
                for listener in &listeners {
                    accept_some(listener, &security, &mut connections);
                }
                wait(&listeners, &connections);
            }
        };
        let thread = thread::Builder::new().name("refuser".into()).spawn(run);
        let thread = Some(thread.context("cannot start a thread")?);
        Ok(Some(Self { stop, outage: outage.clone(), thread }))
    }
}

impl Drop for Refuser {
    fn drop(&mut self) {
        // The outage's lock publishes this.
        self.stop.store(true, Relaxed);
        self.outage.wake_clients();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn accept_some(listener: &Listener, security: &Security, connections: &mut Vec<Connection>) {
    for _ in 0..64 {
        let (socket, peer) = match listener.socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK)
        {
            Ok(accepted) => accepted,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            // The listener may stay readable, as when descriptors have run out.
            Err(_) => return thread::sleep(Duration::from_millis(POLL_MILLIS.into())),
        };
        if connections.len() == MOST_CONNECTIONS {
            connections.remove(0);
        }
        let credentials = security.current();
        let admission = Admission::new(listener.encryption, &credentials, &socket, &peer);
        if limits::ensure_descriptor_is_spare(&socket).is_ok()
            && let Some(transport) = admission.transport(socket, &credentials)
        {
            connections.push(Connection {
                transport,
                admission,
                accepted_at: Instant::now(),
                is_answered: false,
            });
        }
    }
}

fn wait(listeners: &[Arc<Listener>], connections: &[Connection]) {
    let sockets = listeners
        .iter()
        .map(|it| &it.socket)
        .chain(connections.iter().map(|it| &*it.transport.socket));
    let mut sources: Vec<_> =
        sockets.map(|it| PollFd::new(it.as_fd(), PollFlags::POLLIN)).collect();
    let _ = poll(&mut sources, POLL_MILLIS);
}

impl Connection {
    fn serve(&mut self, outage: &Outage, buffers: &mut Buffers) -> io::Result<()> {
        self.transport.flush()?;
        let received = self.transport.receive(READ_BYTES, buffers)?.bytes;
        if received == 0 || self.is_answered {
            return Ok(());
        }
        self.is_answered = true;
        let is_stranger =
            self.admission.needs_password() || self.admission.lacks_tls(&self.transport);
        let cause = if is_stranger { CAUSE_FOR_STRANGERS.into() } else { outage.cause() };
        // The buffer's rest is another client's.
        let (mut request, len) = ([0; BINARY_HEADER_BYTES], received.min(BINARY_HEADER_BYTES));
        request[..len].copy_from_slice(&buffers.received[..len]);
        self.transport.send(&answer(&request, &cause), buffers)?;
        self.transport.say_goodbye(buffers);
        self.transport.socket.shutdown(Shutdown::Write)
    }
}

/// In the protocol of the request, and on one line.
fn answer(request: &[u8], cause: &str) -> Vec<u8> {
    let line = cause.split_whitespace().collect::<Vec<_>>().join(" ");
    let line = &line.as_bytes()[..line.len().min(LONGEST_CAUSE_BYTES)];
    if request[0] != BINARY_REQUEST {
        return [b"SERVER_ERROR ", line, b"\r\n"].concat();
    }
    let mut header = [0; BINARY_HEADER_BYTES];
    (header[0], header[1]) = (BINARY_REPLY, request[1]);
    header[6..8].copy_from_slice(&TEMPORARY_FAILURE.to_be_bytes());
    header[8..12].copy_from_slice(&(line.len() as u32).to_be_bytes());
    header[12..16].copy_from_slice(&request[12..16]);
    [&header, line].concat()
}
