//! The thread that answers the socket clients of a pool that is down, with the cause.

use std::io::{ErrorKind, Read};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};
use socket2::Socket;

use super::outage::Outage;
use crate::limits;
use crate::server::Listener;

/// Bounds how long it takes to stop.
const POLL_MILLIS: u8 = 50;
const MOST_CONNECTIONS: usize = 256;
const LONGEST_CONNECTION: Duration = Duration::from_secs(10);
/// libmemcached reads no longer line.
const LONGEST_CAUSE_BYTES: usize = 1000;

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
    socket: Socket,
    accepted_at: Instant,
    is_answered: bool,
}

impl Refuser {
    /// `None` if the pool has no socket.
    pub fn start(listeners: &[Arc<Listener>], outage: &Arc<Outage>) -> Result<Option<Self>> {
        if listeners.is_empty() {
            return Ok(None);
        }
        let stop = Arc::new(AtomicBool::new(false));
        let (its_stop, its_outage, listeners) = (stop.clone(), outage.clone(), listeners.to_vec());
        let run = move || {
            // Meanwhile, clients wait in the listeners' queues.
            its_outage.hold_client(|| its_stop.load(Relaxed));
            let mut connections = Vec::new();
            while !its_stop.load(Relaxed) && !its_outage.is_over() {
                connections.retain_mut(|it: &mut Connection| it.serve(&its_outage));
                for listener in &listeners {
                    accept_some(listener, &mut connections);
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

fn accept_some(listener: &Listener, connections: &mut Vec<Connection>) {
    for _ in 0..64 {
        let socket = match listener.socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
            Ok((socket, _)) => socket,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            // The listener may stay readable, as when descriptors have run out.
            Err(_) => return thread::sleep(Duration::from_millis(POLL_MILLIS.into())),
        };
        if connections.len() == MOST_CONNECTIONS {
            connections.remove(0);
        }
        if limits::ensure_descriptor_is_spare(&socket).is_ok() {
            connections.push(Connection {
                socket,
                accepted_at: Instant::now(),
                is_answered: false,
            });
        }
    }
}

fn wait(listeners: &[Arc<Listener>], connections: &[Connection]) {
    let sockets =
        listeners.iter().map(|it| &it.socket).chain(connections.iter().map(|it| &it.socket));
    let mut sources: Vec<_> =
        sockets.map(|it| PollFd::new(it.as_fd(), PollFlags::POLLIN)).collect();
    let _ = poll(&mut sources, POLL_MILLIS);
}

impl Connection {
    /// Returns whether to keep it.
    fn serve(&mut self, outage: &Outage) -> bool {
        let mut request = [0; 16 << 10];
        match self.socket.read(&mut request) {
            Ok(0) => return false,
            Ok(_) if !self.is_answered => {
                self.is_answered = true;
                let answer = answer(&request, &outage.cause());
                let _ = self.socket.send_with_flags(&answer, libc::MSG_NOSIGNAL);
                let _ = self.socket.shutdown(Shutdown::Write);
            }
            Err(error) if error.kind() != ErrorKind::WouldBlock => return false,
            _ => {}
        }
        self.accepted_at.elapsed() < LONGEST_CONNECTION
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
