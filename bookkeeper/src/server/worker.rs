//! A thread that serves its connections in batches. It never waits for one of them, or for a lock.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use kv_protocol::Exchange;
use kv_store::{Caller, SCRATCH_BYTES};
use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use slab::Slab;
use tracing::debug;

use super::connection::{Connection, Next};
use super::host::Host;
use super::mailbox::{Mailbox, WAKER};
use super::preemption::Preemption;
use super::shared::Shared;
use super::transport::Buffers;
use crate::options::ServerOptions;
use crate::pool::Heap;
use crate::security::Credentials;

/// Buffers that a huge value has grown past this are given back.
const KEPT_BYTES: usize = 2 << 20;
const IDLE_CHECK: Duration = Duration::from_secs(1);

pub(super) struct Worker<'a> {
    shared: &'a Shared,
    mailbox: &'a Mailbox,
    options: ServerOptions,
    /// Those that all its connections are known to satisfy.
    credentials: Arc<Credentials>,
    poll: Poll,
    connections: Slab<Connection>,
    /// Entries are hints: a connection's own `next` decides.
    ready: Vec<usize>,
    sleeping: BinaryHeap<Reverse<(Instant, usize)>>,
    syncing: Vec<usize>,
    buffered_bytes: usize,
    heap: Arc<Heap>,
    caller: Caller,
    scratch: Vec<u8>,
    buffers: Buffers,
    value: Vec<u8>,
    out: Vec<u8>,
}

impl<'a> Worker<'a> {
    pub fn new(shared: &'a Shared, number: usize, poll: Poll) -> Self {
        let heap = shared.pool.heap();
        Self {
            mailbox: &shared.mailboxes[number],
            options: shared.options.read().clone(),
            credentials: shared.security.current(),
            connections: Slab::new(),
            ready: Vec::new(),
            sleeping: BinaryHeap::new(),
            syncing: Vec::new(),
            buffered_bytes: 0,
            caller: heap.caller(),
            scratch: vec![0; SCRATCH_BYTES],
            buffers: Buffers::new(),
            value: Vec::new(),
            out: Vec::new(),
            shared,
            poll,
            heap,
        }
    }

    pub fn run(mut self) -> io::Result<()> {
        let (mut events, mut due) = (Events::with_capacity(256), Vec::new());
        let (mut idle_checked, mut preemption) = (Instant::now(), Preemption::new());
        while !self.shared.stopping.load(Relaxed) {
            let (timeout, began) = (self.timeout(), Instant::now());
            if let Err(error) = self.poll.poll(&mut events, timeout)
                && error.kind() != ErrorKind::Interrupted
            {
                return Err(error);
            }
            if timeout != Some(Duration::ZERO) {
                preemption.note_wait(began);
            }
            std::mem::swap(&mut due, &mut self.ready);
            for event in &events {
                self.handle(event);
            }
            self.serve_due(&mut due);
            self.serve_synced();
            if self.options.idle_timeout > 0 && idle_checked.elapsed() >= IDLE_CHECK {
                idle_checked = Instant::now();
                self.close_idle();
            }
        }
        Ok(())
    }

    fn timeout(&self) -> Option<Duration> {
        if !self.ready.is_empty() {
            return Some(Duration::ZERO);
        }
        if let Some(Reverse((at, _))) = self.sleeping.peek() {
            return Some(at.saturating_duration_since(Instant::now()));
        }
        let checks_idle = self.options.idle_timeout > 0 && !self.connections.is_empty();
        if checks_idle || !self.syncing.is_empty() { Some(IDLE_CHECK) } else { None }
    }

    fn handle(&mut self, event: &Event) {
        if event.token() == WAKER {
            self.read_mail();
            return;
        }
        let Some(connection) = self.connections.get_mut(event.token().0) else { return };
        connection.peer_has_closed |= event.is_read_closed();
        connection.may_have_input |= event.is_readable() || event.is_read_closed();
        if matches!(connection.next, Next::Readable | Next::Writable) {
            self.serve(event.token().0);
        }
    }

    /// Serves the connections in `due`, and those whose time has come.
    fn serve_due(&mut self, due: &mut Vec<usize>) {
        while let Some(&Reverse((at, key))) = self.sleeping.peek()
            && at <= Instant::now()
        {
            self.sleeping.pop();
            due.push(key);
        }
        for key in due.drain(..) {
            let next = self.connections.get(key).map(|connection| connection.next);
            if matches!(next, Some(Next::AtOnce | Next::At(_))) {
                self.serve(key);
            }
        }
    }

    /// Serves the connections whose replies wait for the backup.
    fn serve_synced(&mut self) {
        // Before the tickets are looked at, so that no round ends unnoticed.
        self.mailbox.set_awaits_sync(!self.syncing.is_empty());
        for key in std::mem::take(&mut self.syncing) {
            if self.connections.get(key).is_some_and(|it| it.next == Next::Synced) {
                self.serve(key);
            }
        }
    }

    fn read_mail(&mut self) {
        self.options.clone_from(&self.shared.options.read());
        self.follow_heap();
        self.close_over_limit();
        let arrivals = self.mailbox.take_arrivals();
        self.follow_credentials();
        for connection in arrivals.into_iter().filter(|it| !it.is_outdated(&self.credentials)) {
            let (entry, source) = (self.connections.vacant_entry(), connection.fd());
            let registry = self.poll.registry();
            if registry
                .register(&mut SourceFd(&source), Token(entry.key()), Interest::READABLE)
                .is_ok()
            {
                entry.insert(connection);
            }
        }
    }

    /// Once TLS or passwords are turned on, those who came in without them must come again.
    fn follow_credentials(&mut self) {
        let credentials = self.shared.security.current();
        if Arc::ptr_eq(&credentials, &self.credentials) {
            return;
        }
        let outdated = self.connections.iter().filter(|(_, it)| it.is_outdated(&credentials));
        for key in outdated.map(|(key, _)| key).collect::<Vec<_>>() {
            self.close(key);
        }
        self.credentials = credentials;
    }

    /// Until the pool has a new heap, the retired one has the newest values.
    fn follow_heap(&mut self) {
        if self.heap.store.is_retired()
            && let heap = self.shared.pool.newest()
            && !Arc::ptr_eq(&heap, &self.heap)
        {
            (self.caller, self.heap) = (heap.caller(), heap);
        }
    }

    fn serve(&mut self, key: usize) {
        let before = self.connections[key].buffered_bytes();
        // A bug that one client trips over must not cost the others their server.
        let next = match catch_unwind(AssertUnwindSafe(|| self.serve_batch(key))) {
            Ok(Ok(next)) => next,
            Ok(Err(_)) | Err(_) => Next::Never,
        };
        let after = self.connections[key].buffered_bytes();
        self.account(before, after);
        self.connections[key].next = next;
        match next {
            Next::Readable | Next::Writable => {}
            Next::AtOnce => self.ready.push(key),
            Next::At(at) => self.sleeping.push(Reverse((at, key))),
            Next::Synced => self.syncing.push(key),
            Next::Never => self.close(key),
        }
        if after > before && self.close_over_limit() {
            self.shared.wake_workers();
        }
        self.out.clear();
        for buffer in [&mut self.out, &mut self.value] {
            if buffer.capacity() > KEPT_BYTES {
                *buffer = Vec::new();
            }
        }
    }

    fn serve_batch(&mut self, key: usize) -> io::Result<Next> {
        let (shared, traffic) = (self.shared, &self.mailbox.traffic);
        if let Some(fresh) = self.connections[key].receive(&mut self.buffers, traffic)? {
            // After receiving, so that no request sees an older heap than was there when it was sent.
            self.follow_heap();
            let store = &self.heap.store;
            let mut exchange = Exchange {
                writer: &store.writer(&self.caller, &mut self.scratch).without_waiting(),
                host: &Host { shared, store, traffic },
                rules: self.options.rules(),
                recency: &shared.recency,
                aliases: &shared.aliases,
                value: &mut self.value,
                out: &mut self.out,
                overdue: false,
                store,
            };
            let requests = self.options.max_reqs_per_event;
            self.connections[key].answer(
                (&mut self.buffers, fresh),
                requests,
                &mut exchange,
                &self.heap,
                traffic,
            )?;
        }
        let connection = &mut self.connections[key];
        let next = connection.schedule();
        // A unix socket would report itself writable after every reply.
        if (next == Next::Writable) != (connection.next == Next::Writable) {
            let interest =
                if next == Next::Writable { Interest::WRITABLE } else { Interest::READABLE };
            let source = &mut SourceFd(&connection.fd());
            self.poll.registry().reregister(source, Token(key), interest)?;
        }
        Ok(next)
    }

    fn account(&mut self, before: usize, after: usize) {
        if before != after {
            self.buffered_bytes = self.buffered_bytes + after - before;
            self.shared.buffered_bytes.fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }

    fn close(&mut self, key: usize) {
        let connection = self.connections.remove(key);
        self.account(connection.buffered_bytes(), 0);
        connection.close(&mut self.buffers, &self.mailbox.traffic);
    }

    /// While buffers are over their limit and we have more than our share, closes the connection
    /// that has held the most for the longest. Returns whether others must do so too.
    fn close_over_limit(&mut self) -> bool {
        let limit = self.shared.buffer_limit(&self.options, &self.heap.store);
        while self.shared.buffered_bytes.load(Relaxed) > limit {
            if self.buffered_bytes <= limit / self.shared.mailboxes.len() {
                return true;
            }
            let weight =
                |it: &Connection| it.buffered_bytes() as u64 * (it.registration.idle_millis() + 1);
            let Some((key, worst)) = self.connections.iter().max_by_key(|(_, it)| weight(it))
            else {
                break;
            };
            debug!("closing {}: buffers are over --read-buf-mem-limit", worst.registration.peer());
            self.mailbox.traffic.closed_over_limit.fetch_add(1, Relaxed);
            self.close(key);
        }
        false
    }

    fn close_idle(&mut self) {
        let limit = u64::from(self.options.idle_timeout) * 1000;
        let is_idle =
            |it: &Connection| it.next == Next::Readable && it.registration.idle_millis() > limit;
        let idle = self.connections.iter().filter(|(_, it)| is_idle(it)).map(|(key, _)| key);
        for key in idle.collect::<Vec<_>>() {
            self.mailbox.traffic.idle_kicks.fetch_add(1, Relaxed);
            self.close(key);
        }
    }
}
