//! Serving one thread of a guarded or read-only client, which may be hostile.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use kv_control::{Call, Channel, Refusal, Reply, Report, ReportCursor, Request, Role};
use kv_heap::Owner;
use kv_store::{Caller, ClientInfo, Error, MAX_KEY_BYTES, Protection, SCRATCH_BYTES, Store};

use super::peer::Peer;
use super::reply::{MESSAGE_TIMEOUT, failed};
use crate::pool::Heap;

/// How often the report is read while there is news in it.
const REPORT_PERIOD: Duration = Duration::from_millis(20);
const FOR_EVER: Duration = Duration::from_secs(1 << 30);
const LONGEST_LOCK_TIMEOUT: Duration = Duration::from_secs(60);
const KEPT_BUFFER_BYTES: usize = 64 << 10;

pub struct LinkRequest {
    pub role: Role,
    pub name: [u8; 16],
    pub is_legacy: bool,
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
    report: Report,
    cursor: ReportCursor,
    scratch: Vec<u8>,
    buffer: Vec<u8>,
}

pub fn serve(
    socket: &UnixStream,
    peer: &Peer,
    heap: &Heap,
    request: LinkRequest,
) -> Result<(), Refusal> {
    let LinkRequest { role, name, is_legacy, heap_id, lock_timeout, report: report_file } = request;
    let report = Report::open(&report_file)
        .map_err(|_| failed("the link's report is no sealed memory file"))?;
    drop(report_file);
    let (store, info) =
        (&heap.store, ClientInfo::new(peer.pid, peer.uid, Protection::Guarded, name));
    let info = ClientInfo { is_legacy, ..info };
    let presence = heap.join_for(&info).map_err(failed)?;
    let owner = presence.owner();
    let mut link = Link {
        caller: Caller {
            owner,
            block: store.claim_block(owner),
            lock_timeout: lock_timeout.min(LONGEST_LOCK_TIMEOUT),
        },
        writing_owner: if is_legacy { heap.thread_owner() } else { owner },
        same_heap: heap_id == store.superblock().id,
        cursor: ReportCursor::default(),
        scratch: vec![0; SCRATCH_BYTES],
        buffer: Vec::new(),
        socket,
        store,
        role,
        report,
    };
    // Any error means that the client has gone, or must.
    while link.serve_one().is_ok() {}
    link.drain_report();
    store.leave(owner);
    Ok(())
}

impl Link<'_> {
    fn serve_one(&mut self) -> io::Result<()> {
        self.wait_for_request()?;
        let channel = Channel::new(self.socket, MESSAGE_TIMEOUT);
        let frame = channel.receive()?;
        let (call, key_bytes, room) = match frame.message {
            Some(Request::Call { call, key_bytes, room }) => (call, key_bytes, room),
            Some(Request::Wake) => return Ok(()),
            _ => return Err(ErrorKind::InvalidData.into()),
        };
        if self.role == Role::ReadOnly {
            channel.send(&Reply::Refused(Refusal::ReadOnly), [&[], &[]], &[])?;
            return Err(ErrorKind::PermissionDenied.into());
        }
        let limit = self.store.max_value_bytes();
        if key_bytes > frame.payload_bytes || frame.payload_bytes > MAX_KEY_BYTES + limit {
            return Err(ErrorKind::InvalidData.into());
        }
        let room = room.min(self.store.geometry().largest_value_bytes());
        self.buffer.resize(frame.payload_bytes + room, 0);
        let (payload, out) = self.buffer.split_at_mut(frame.payload_bytes);
        channel.read(payload)?;
        // A client that has given up may have written a newer value by now.
        if channel.is_abandoned() {
            return Err(ErrorKind::BrokenPipe.into());
        }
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
            (Call::GetAndTouch(_), Ok(Ok(done))) => out.get(..done.item.len).unwrap_or_default(),
            _ => &[],
        };
        Channel::new(self.socket, MESSAGE_TIMEOUT).send(&Reply::Answer(answer), [copied, &[]], &[])
    }

    fn wait_for_request(&mut self) -> io::Result<()> {
        let mut quiet_periods = 0;
        loop {
            quiet_periods = if self.drain_report() { 0 } else { quiet_periods + 1 };
            if quiet_periods == 3 {
                self.report.ask_to_be_woken();
                self.buffer.truncate(KEPT_BUFFER_BYTES);
                self.buffer.shrink_to_fit();
            }
            let timeout = if quiet_periods > 3 { FOR_EVER } else { REPORT_PERIOD };
            match Channel::new(self.socket, timeout).wait_readable() {
                Err(error) if error.kind() == ErrorKind::TimedOut => {}
                result => return result,
            }
        }
    }

    fn drain_report(&mut self) -> bool {
        self.report.drain(
            &mut self.cursor,
            self.store,
            self.store.thread_counters(self.caller.block),
        )
    }
}
