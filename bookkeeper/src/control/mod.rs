//! The control socket. Each connection gets a thread, since a guarded write may wait for a lock.

mod guarded;
mod peer;
mod peer_process;
mod policy;
mod polling;
mod reads;
mod reply;

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use kv_control::{
    Channel, ConfigRequest, DEFAULT_POOL, Greeting, PROTOCOL_VERSION, Refusal, Reply, Request,
    Role, Ticket,
};
use kv_heap::{Access, AnchorKind};
use parking_lot::{Condvar, Mutex};
use tracing::{debug, warn};

use crate::limits;
use crate::pools::{Entry, RunningPool};
use crate::supervisor::Supervisor;
use peer::Peer;
use policy::Policy;
use reply::{MESSAGE_TIMEOUT, Reader, failed, fit};

/// How many connections may be waiting to show a ticket, so that strangers cannot use up threads.
const MAX_STRANGERS: usize = 512;
const STACK_BYTES: usize = 512 << 10;

pub struct Control {
    supervisor: Arc<Supervisor>,
    /// Signs tickets.
    secret: [u8; 16],
    connections: Mutex<Connections>,
    one_closed: Condvar,
}

#[derive(Default)]
struct Connections {
    open: HashMap<RawFd, Arc<UnixStream>>,
    strangers: usize,
    most_ever_open: usize,
}

/// Lists a connection until dropped.
struct Connection {
    control: Arc<Control>,
    socket: Arc<UnixStream>,
    peer: Peer,
    is_stranger: bool,
    reader: Reader,
}

impl Control {
    pub fn new(supervisor: Arc<Supervisor>, secret: [u8; 16]) -> Self {
        Self { supervisor, secret, connections: Mutex::default(), one_closed: Condvar::new() }
    }

    /// Takes a bounded number, so that a flood cannot keep the caller from its other duties.
    pub fn accept_all(self: &Arc<Self>, listener: &UnixListener) {
        for _ in 0..64 {
            match listener.accept().and_then(|(socket, _)| self.start_connection(socket)) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => {
                    warn!("cannot accept a client: {}", limits::explain(&error));
                    thread::sleep(Duration::from_millis(100));
                    return;
                }
            }
        }
    }

    /// Answers the calls that have arrived, and lets no more arrive.
    pub fn close(&self) {
        let (mut connections, deadline) =
            (self.connections.lock(), Instant::now() + Duration::from_secs(2));
        for socket in connections.open.values() {
            let _ = socket.shutdown(Shutdown::Read);
        }
        self.one_closed.wait_while_until(
            &mut connections,
            |connections| !connections.open.is_empty(),
            deadline,
        );
    }

    fn policy(&self, pool: &Entry) -> Policy {
        Policy::new(pool.name(), pool.access(), self.secret)
    }

    fn ensure_room_for(&self, socket: &UnixStream) -> Result<(), String> {
        limits::ensure_descriptor_is_spare(socket)?;
        let connections = self.connections.lock();
        // glibc keeps the stacks of ended threads for new ones, which then need no more space.
        if connections.open.len() < connections.most_ever_open.max(1) {
            return Ok(());
        }
        limits::ensure_address_space_is_spare()
    }

    fn start_connection(self: &Arc<Self>, socket: UnixStream) -> io::Result<()> {
        if let Err(cause) = self.ensure_room_for(&socket) {
            debug!("refused a client: {cause}");
            let refusal = Reply::Refused(failed(cause));
            let _ = Channel::new(&socket, Duration::ZERO).send(&refusal, [&[], &[]], &[]);
            return Ok(());
        }
        let (peer, socket) = (Peer::of(&socket)?, Arc::new(socket));
        let is_stranger =
            !self.supervisor.pools.entries().iter().any(|pool| self.policy(pool).knows(&peer));
        {
            let mut connections = self.connections.lock();
            if is_stranger && connections.strangers >= MAX_STRANGERS {
                return Ok(());
            }
            connections.strangers += usize::from(is_stranger);
            connections.open.insert(socket.as_raw_fd(), socket.clone());
            connections.most_ever_open = connections.most_ever_open.max(connections.open.len());
        }
        let mut connection =
            Connection { control: self.clone(), socket, peer, is_stranger, reader: Reader::Link };
        let serve = move || {
            if let Err(refusal) = connection.serve() {
                debug!(
                    "refused pid {} of user {}: {refusal}",
                    connection.peer.pid, connection.peer.uid
                );
                let (refusal, rest) = fit(refusal, connection.reader);
                let _ = connection.channel().send(
                    &Reply::Refused(refusal),
                    [rest.as_bytes(), &[]],
                    &[],
                );
            }
        };
        thread::Builder::new().name("control".into()).stack_size(STACK_BYTES).spawn(serve)?;
        Ok(())
    }
}

impl Connection {
    fn channel(&self) -> Channel<'_> {
        Channel::new(&*self.socket, MESSAGE_TIMEOUT)
    }

    fn serve(&mut self) -> Result<(), Refusal> {
        let mut frame = self.channel().receive().map_err(failed)?;
        self.reader = match frame.message {
            _ if frame.is_legacy => Reader::Legacy,
            Some(Request::Attach(_)) => Reader::Handshake,
            _ => Reader::Link,
        };
        match frame.message {
            Some(Request::Attach(greeting)) => loop {
                let (running, mut role, ticket) = self.admit(&greeting)?;
                if frame.is_legacy {
                    let heap = running.pool.newest();
                    heap.follow_clock(true);
                    // It knows no other way to show that it lives, so its locks would be taken.
                    if heap.anchor_kind != AnchorKind::Mapping {
                        role = role.min(Role::Guarded);
                    }
                }
                match self.attach(&running, role, ticket) {
                    Ok(()) => return Ok(()),
                    Err(error)
                        if error.kind() == ErrorKind::NotFound && !self.is_current(&running) => {}
                    Err(error) => {
                        let cause = limits::explain(&error);
                        return Err(failed(format!("cannot open the heap: {cause}")));
                    }
                }
            },
            Some(Request::Link { greeting, heap_id, lock_timeout_micros }) => {
                let (running, role, _) = self.admit(&greeting)?;
                let report = frame.files.pop().ok_or_else(|| failed("the link has no report"))?;
                let lock_timeout = Duration::from_micros(lock_timeout_micros);
                let request = guarded::LinkRequest {
                    role,
                    name: greeting.name,
                    is_legacy: frame.is_legacy,
                    only_reports: greeting.role == Role::ReadOnly,
                    heap_id,
                    lock_timeout,
                    report,
                };
                guarded::serve(&self.socket, &self.peer, &{ running }.pool.heap(), request)
            }
            Some(Request::Config { request: ConfigRequest::DownPools, .. }) => {
                self.list_down_pools()
            }
            Some(Request::Config { pool, request }) => self.configure(&pool, &request),
            _ => Err(Refusal::Version(PROTOCOL_VERSION)),
        }
    }

    fn configure(&self, pool: &str, request: &ConfigRequest) -> Result<(), Refusal> {
        let supervisor = &self.control.supervisor;
        let entry = supervisor.pools.entry(pool).or_else(|| supervisor.pools.entry(DEFAULT_POOL));
        let policy =
            self.control.policy(&entry.ok_or_else(|| supervisor.refusal_for_missing(pool))?);
        if !policy.knows(&self.peer) {
            return Err(policy.refusal(&self.peer));
        }
        if !matches!(request, ConfigRequest::Get(_) | ConfigRequest::Replicas)
            && !policy.is_operator(self.peer.user)
        {
            return Err(failed("only root and the user that it runs as may change its settings"));
        }
        let result = supervisor.handle(pool, request).map_err(|error| limits::explain(&error));
        let (Ok(text) | Err(text)) = &result;
        let reply = Reply::Config { accepted: result.is_ok() };
        self.channel().send(&reply, [text.as_bytes(), &[]], &[]).map_err(failed)
    }

    /// It needs no lock that a change of settings holds, so it is answered at once.
    fn list_down_pools(&self) -> Result<(), Refusal> {
        let mut causes = BTreeMap::new();
        for entry in self.control.supervisor.pools.entries() {
            if let Entry::Down(down) = &entry
                && self.control.policy(&entry).knows(&self.peer)
            {
                causes.insert(down.name.clone(), down.outage.cause());
            }
        }
        let payload = kv_control::encode_down_pools(&causes);
        self.channel().send(&Reply::Config { accepted: true }, [&payload, &[]], &[]).map_err(failed)
    }

    /// False once the pool has been taken out of service.
    fn is_current(&self, running: &Arc<RunningPool>) -> bool {
        self.control.supervisor.pools.get(&running.name).is_some_and(|it| Arc::ptr_eq(&it, running))
    }

    fn admit(&mut self, greeting: &Greeting) -> Result<(Arc<RunningPool>, Role, Ticket), Refusal> {
        if greeting.version > PROTOCOL_VERSION {
            return Err(Refusal::Version(PROTOCOL_VERSION));
        }
        let (supervisor, pool) = (&self.control.supervisor, &greeting.pool);
        let find =
            || supervisor.pools.entry(pool).ok_or_else(|| supervisor.refusal_for_missing(pool));
        let mut entry = find()?;
        let (role, ticket) = self.control.policy(&entry).admit(&self.peer, greeting)?;
        if let Entry::Down(down) = &entry {
            down.outage.hold_client(|| self.channel().is_abandoned());
            entry = find()?;
        }
        let running = match entry {
            Entry::Running(running) => running,
            Entry::Down(down) => return Err(Refusal::Down(down.outage.cause())),
        };
        if std::mem::take(&mut self.is_stranger) {
            self.control.connections.lock().strangers -= 1;
        }
        Ok((running, role, ticket))
    }

    fn attach(&self, running: &Arc<RunningPool>, role: Role, ticket: Ticket) -> io::Result<()> {
        let uses: &[Access] = match role {
            Role::Direct => &[Access::ReadWrite, Access::ReadOnly, Access::ReadWrite],
            Role::Guarded | Role::ReadOnly => &[Access::ReadOnly; 2],
        };
        let open = || -> io::Result<Vec<OwnedFd>> {
            let (heap, mut files) = (running.pool.heap(), Vec::new());
            for &access in uses {
                files.push(heap.reopen(access)?);
            }
            if let Some(slow) = heap.slow_tier(uses[0]) {
                files.push(slow.try_clone()?.into());
            }
            Ok(files)
        };
        // The file may have just been deleted, and its successor be on its way.
        let (channel, mut files) = (self.channel(), open());
        while files.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound)
            && Instant::now() < channel.deadline
        {
            thread::sleep(Duration::from_millis(2));
            if !self.is_current(running) {
                break;
            }
            files = open();
        }
        let files = files?;
        debug!("admitted pid {} of user {} as {role:?}", self.peer.pid, self.peer.uid);
        let reply = Reply::Attached { role, pid: self.peer.pid, ticket };
        self.channel().send(&reply, [&[], &[]], &files.iter().map(AsFd::as_fd).collect::<Vec<_>>())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut connections = self.control.connections.lock();
        connections.strangers -= usize::from(self.is_stranger);
        connections.open.remove(&self.socket.as_raw_fd());
        self.control.one_closed.notify_all();
    }
}
