//! The thread that accepts connections and deals them out to the workers.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use nix::sys::resource::{Resource, getrlimit};
use tracing::{debug, warn};

use super::admission::Admission;
use super::connection::Connection;
use super::listener::{Listener, name_of};
use super::shared::Shared;
use crate::limits;

/// After a failure such as running out of descriptors.
const BACK_OFF: Duration = Duration::from_millis(100);

pub(super) fn run(shared: &Shared, mut poll: Poll) -> io::Result<()> {
    for listener in &shared.listeners {
        let source = &mut SourceFd(&listener.socket.as_raw_fd());
        poll.registry().register(source, Token(0), Interest::READABLE)?;
    }
    // The rest is for admitting direct clients.
    let descriptors = getrlimit(Resource::RLIMIT_NOFILE)?.0 as usize;
    let most = descriptors - (descriptors / 4).min(512);
    if shared.options.read().conn_limit as usize > most {
        warn!("only {most} connections fit the limit on open files; raise it, or lower -c");
    }
    let (mut events, mut timeout) = (Events::with_capacity(8), None);
    while !shared.stopping.load(Relaxed) {
        match poll.poll(&mut events, timeout.take()) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        let limit = most.min(shared.options.read().conn_limit as usize);
        for listener in &shared.listeners {
            match accept_some(shared, listener, limit) {
                // More may be waiting, and no new event would say so.
                Ok(()) => timeout = Some(Duration::ZERO),
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {
                    timeout = Some(Duration::ZERO)
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => {
                    warn!("cannot accept a connection: {}", limits::explain(&error));
                    timeout.get_or_insert(BACK_OFF);
                }
            }
        }
        timeout = timeout.into_iter().chain(shared.connection_list.dismiss_overdue()).min();
    }
    Ok(())
}

/// Takes a bounded number, so that a flood on one listener cannot starve the others.
fn accept_some(shared: &Shared, listener: &Listener, limit: usize) -> io::Result<()> {
    for _ in 0..64 {
        accept(shared, listener, limit)?;
    }
    Ok(())
}

fn accept(shared: &Shared, listener: &Listener, limit: usize) -> io::Result<()> {
    let (socket, peer) = listener.socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK)?;
    let connection_list = &shared.connection_list;
    // Clients that never authenticate must not keep out those that would.
    let room = if connection_list.len() < limit || connection_list.make_room() {
        limits::ensure_descriptor_is_spare(&socket)
    } else {
        Err("too many connections".into())
    };
    if let Err(cause) = room {
        debug!("refused {}: {cause}", name_of(&peer));
        connection_list.rejected.fetch_add(1, Relaxed);
        let _ = socket.send(b"ERROR Too many open connections\r\n");
        return Ok(());
    }
    let credentials = shared.security.current();
    let admission = Admission::new(listener.encryption, &credentials, &socket, &peer);
    let Some(transport) = admission.transport(socket, &credentials) else { return Ok(()) };
    let number = connection_list.accepted.fetch_add(1, Relaxed);
    let registration = connection_list.register(number, name_of(&peer), &listener.name);
    let session = admission.session(&credentials);
    shared.mailboxes[number as usize % shared.mailboxes.len()].deliver(Connection::new(
        transport,
        registration,
        admission,
        session,
    ));
    Ok(())
}
