//! Serving one thread of a guarded or read-only client, which may be hostile.
//!
//! The thread sleeps on the socket. When it answers a call there, it may open the client's mailbox,
//! and then polls that for as long as [`Allowance`] finds it worth while.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use kv_control::{
    Answer, Call, Channel, Incoming, LinkFile, Mailbox, Refusal, Reply, Request, Role,
};
use kv_heap::{Owner, Stage};
use kv_store::{
    BlockId, Caller, ClientInfo, Error, MAX_KEY_BYTES, Protection, SCRATCH_BYTES, Store,
};

use super::peer::Peer;
use super::polling::{Allowance, LONGEST_WAIT};
use super::reads::Reads;
use super::reply::{MESSAGE_TIMEOUT, failed};
use crate::pool::Heap;

/// How often the socket is looked at while the mailbox is polled.
const SOCKET_PERIOD: Duration = Duration::from_millis(1);
const LONGEST_LOCK_TIMEOUT: Duration = Duration::from_secs(60);
const KEPT_BUFFER_BYTES: usize = 64 << 10;

pub struct LinkRequest {
    pub role: Role,
    pub name: [u8; 16],
    pub is_legacy: bool,
    /// Whether the client is a direct one, which only reports its reads.
    pub only_reports: bool,
    /// Says which heap the client has mapped.
    pub heap_id: u64,
    pub lock_timeout: Duration,
    pub report: OwnedFd,
}

struct Link<'a> {
    socket: &'a UnixStream,
    store: &'a Store,
    caller: Caller,
    /// Under the name of a 0.1 client we could not be overtaken if we were stopped. So we write under
    /// our own, and use the client's only for leases, which must end when it does.
    writing_owner: Owner,
    role: Role,
    same_heap: bool,
    reads: Reads<'a>,
    allowance: Allowance,
    answered_at: Option<Instant>,
    socket_seen_at: Instant,
    scratch: Vec<u8>,
    /// A call's payload, and then the room for its answer's.
    buffer: Vec<u8>,
}

pub fn serve(
    socket: &UnixStream,
    peer: &Peer,
    heap: &Heap,
    request: LinkRequest,
) -> Result<(), Refusal> {
    let LinkRequest {
        role,
        name,
        is_legacy,
        only_reports,
        heap_id,
        lock_timeout,
        report: report_file,
    } = request;
    let LinkFile { report, mailbox } = LinkFile::open(&report_file)
        .map_err(|_| failed("the link's report is no sealed memory file"))?;
    drop(report_file);
    if only_reports {
        Reads::new(&heap.store, BlockId::SHARED, report).serve(socket);
        return Ok(());
    }
    let (store, info) =
        (&heap.store, ClientInfo::new(peer.pid, peer.uid, Protection::Guarded, name));
    let info = ClientInfo { is_legacy, ..info };
    let presence = heap.join_for(&info).map_err(failed)?;
    let (owner, block) = (presence.owner(), store.claim_block(presence.owner()));
    let mut link = Link {
        caller: Caller { owner, block, lock_timeout: lock_timeout.min(LONGEST_LOCK_TIMEOUT) },
        writing_owner: if is_legacy { heap.thread_owner() } else { owner },
        same_heap: heap_id == store.superblock().id,
        reads: Reads::new(store, block, report),
        allowance: Allowance::new(),
        answered_at: None,
        socket_seen_at: Instant::now(),
        scratch: vec![0; SCRATCH_BYTES],
        buffer: Vec::new(),
        socket,
        store,
        role,
    };
    // Any error means that the client has gone, or must.
    while link.serve_one(mailbox.as_ref()).is_ok() {}
    link.reads.count();
    store.leave(owner);
    Ok(())
}

/// An answer, and where in the buffer its payload is.
type Outgoing = (Answer, Range<usize>);

impl Link<'_> {
    /// Serves one request from the socket, and the calls that follow it through the mailbox.
    fn serve_one(&mut self, mailbox: Option<&Mailbox>) -> io::Result<()> {
        self.wait_for_request()?;
        self.socket_seen_at = Instant::now();
        let pause = self.answered_at.map_or(Duration::MAX, |time| self.socket_seen_at - time);
        let Some(incoming) = self.receive()? else { return Ok(()) };
        let mut unsent = Some(self.carry_out(incoming));
        while let Some((answer, value)) = unsent.take() {
            let polled = mailbox.filter(|mailbox| {
                self.allowance.begins_polling(pause) && !mailbox.shares_cpu_with_client()
            });
            polled.inspect(|mailbox| mailbox.handoff().open());
            self.answered_at = Some(Instant::now());
            let payload = [&self.buffer[value], &[]];
            Channel::new(self.socket, MESSAGE_TIMEOUT).send(
                &Reply::Answer(answer),
                payload,
                &[],
            )?;
            if let Some(mailbox) = polled {
                let result = self.serve_mailbox(mailbox);
                mailbox.handoff().close();
                self.allowance.count_failure();
                unsent = result?;
            }
        }
        Ok(())
    }

    /// Reads a call from the socket, with its payload. `None` if the client only woke us.
    fn receive(&mut self) -> io::Result<Option<Incoming>> {
        let channel = Channel::new(self.socket, MESSAGE_TIMEOUT);
        let frame = channel.receive()?;
        let (call, key_bytes, room) = match frame.message {
            Some(Request::Call { call, key_bytes, room }) => (call, key_bytes, room),
            Some(Request::Wake) => return Ok(None),
            _ => return Err(ErrorKind::InvalidData.into()),
        };
        // So a mailbox, which opens only after a call, never opens to such a client.
        if self.role == Role::ReadOnly {
            channel.send(&Reply::Refused(Refusal::ReadOnly), [&[], &[]], &[])?;
            return Err(ErrorKind::PermissionDenied.into());
        }
        let (payload_bytes, limit) = (frame.payload_bytes, self.store.max_value_bytes());
        if key_bytes > payload_bytes || payload_bytes > MAX_KEY_BYTES + limit {
            return Err(ErrorKind::InvalidData.into());
        }
        self.buffer.resize(payload_bytes, 0);
        channel.read(&mut self.buffer)?;
        // A client that has given up may have written a newer value by now.
        if channel.is_abandoned() {
            return Err(ErrorKind::BrokenPipe.into());
        }
        Ok(Some(Incoming { call, key_bytes, payload_bytes, room }))
    }

    /// Returns when it is time to sleep, or with an answer that the client awaits on the socket.
    fn serve_mailbox(&mut self, mailbox: &Mailbox) -> io::Result<Option<Outgoing>> {
        loop {
            let began = Instant::now();
            let Some(now) = await_post(mailbox, began) else { return Ok(None) };
            // The socket shows a shutdown, and a client that died while we were stopped, whose call
            // must not land long afterwards. One that lives withdraws the call that we leave.
            if now - self.socket_seen_at >= SOCKET_PERIOD {
                if Channel::new(self.socket, Duration::ZERO).wait_readable().is_ok() {
                    return Ok(None);
                }
                self.socket_seen_at = now;
            }
            let Some(incoming) = mailbox.take(&mut self.buffer)? else { return Ok(None) };
            let (answer, value) = self.carry_out(incoming);
            if !mailbox.answer(&answer, &self.buffer[value.clone()]) {
                return Ok(Some((answer, value)));
            }
            self.answered_at = Some(now);
            self.reads.count();
            if !self.allowance.goes_on_polling(now - began) {
                return Ok(None);
            }
        }
    }

    /// The call's payload is in the buffer.
    fn carry_out(&mut self, incoming: Incoming) -> Outgoing {
        let Incoming { call, key_bytes, payload_bytes, room } = incoming;
        let room = room.min(self.store.geometry().largest_value_bytes());
        self.buffer.resize(payload_bytes + room, 0);
        let (payload, out) = self.buffer.split_at_mut(payload_bytes);
        let (key, value) = payload.split_at(key_bytes);
        let answer = if self.same_heap {
            let caller = match call {
                Call::TakeLease { .. } | Call::EndLease => self.caller,
                _ => Caller { owner: self.writing_owner, ..self.caller },
            };
            call.apply(&self.store.writer(&caller, &mut self.scratch), key, value, out)
        } else {
            Err(Error::Retired)
        };
        let copied = match (call, &answer) {
            (Call::GetAndTouch(_), Ok(Ok(done))) if done.item.len <= room => done.item.len,
            _ => 0,
        };
        (answer, payload_bytes..payload_bytes + copied)
    }

    fn wait_for_request(&mut self) -> io::Result<()> {
        self.reads.count_until_request(self.socket, || {
            self.buffer.truncate(KEPT_BUFFER_BYTES);
            self.buffer.shrink_to_fit();
        })
    }
}

/// Returns the time just after a call was seen. `None` if the mailbox was closed, or none came.
fn await_post(mailbox: &Mailbox, began: Instant) -> Option<Instant> {
    loop {
        match mailbox.handoff().stage() {
            Some(Stage::Posted) => return Some(Instant::now()),
            Some(Stage::Open) if began.elapsed() < LONGEST_WAIT => std::hint::spin_loop(),
            _ => return None,
        }
    }
}
