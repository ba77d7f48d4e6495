//! Where a guarded client leaves a call for a bookkeeper that is awake, and finds the answer.
//!
//! A thread makes one call at a time, so there is room for one, and the answer takes its place.
//! [`Handoff`] says whose the bytes are. But a hostile client may change any of them at any moment,
//! so the bookkeeper reads each only once, into memory of its own, and checks that copy.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use kv_heap::{Handoff, Mapping, Stage, View, host, shared_struct};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Answer, Call, Report};

shared_struct! {
    struct Header[16] {
        handoff: Handoff,
        /// The message's length, and in the high half the payload's.
        lengths: AtomicU64,
    }
}

/// A usual message ends in the header's cache line, and so travels with it.
const MESSAGE_AT: usize = Report::BYTES + size_of::<Header>();
const MESSAGE_BYTES: usize = 236;
const CPU_AT: usize = MESSAGE_AT + MESSAGE_BYTES;
const PAYLOAD_AT: usize = CPU_AT + size_of::<AtomicU32>();
/// The cache lines of a usual payload.
const FIRST_LINES: [usize; 4] = [PAYLOAD_AT, PAYLOAD_AT + 64, PAYLOAD_AT + 128, PAYLOAD_AT + 192];

/// A call as the bookkeeper has received it, by either way. Its payload is the key and the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Incoming {
    pub call: Call,
    pub key_bytes: usize,
    pub payload_bytes: usize,
    /// Bounds the value in the answer.
    pub room: usize,
}

pub struct Mailbox {
    header: View<Header>,
    mapping: Mapping,
}

impl Mailbox {
    pub(crate) const BYTES: usize = 32 << 10;
    /// The most that a key and a value may have together, and the most that an answer may carry.
    pub const PAYLOAD_BYTES: usize = Report::BYTES + Self::BYTES - PAYLOAD_AT;

    pub(crate) fn after_report(mapping: Mapping) -> Self {
        Self { header: View::one(&mapping, Report::BYTES), mapping }
    }

    #[inline]
    pub fn handoff(&self) -> &Handoff {
        &self.header.handoff
    }

    /// For the client, before it sends a call over the socket.
    pub fn bypass(&self) {
        self.handoff().close();
        self.client_cpu().store(host::current_cpu() as u32, Relaxed);
    }

    /// For the bookkeeper: whether polling would keep the client from running, as far as it has said.
    pub fn shares_cpu_with_client(&self) -> bool {
        self.client_cpu().load(Relaxed) as usize == host::current_cpu()
    }

    /// For the client. False if the call or its answer may not fit, or the mailbox is not open.
    pub fn post(&self, call: Call, payload: [&[u8]; 2], room: usize) -> bool {
        room <= Self::PAYLOAD_BYTES
            && self.handoff().stage() == Some(Stage::Open)
            && self.write(&(call, payload[0].len(), room), payload)
            && self.handoff().post()
    }

    /// For the bookkeeper. The payload is copied to `payload`, and the lengths are known to fit it
    /// and the mailbox. After an error the link must end.
    pub fn take(&self, payload: &mut Vec<u8>) -> io::Result<Option<Incoming>> {
        // They come from the client's core while the exchange waits for the header.
        FIRST_LINES.iter().for_each(|&line| self.mapping.prefetch(line));
        if !self.handoff().take() {
            return Ok(None);
        }
        let ((call, key_bytes, room), payload_bytes) = self.read().ok_or(ErrorKind::InvalidData)?;
        if key_bytes > payload_bytes || room > Self::PAYLOAD_BYTES {
            return Err(ErrorKind::InvalidData.into());
        }
        payload.resize(payload_bytes, 0);
        self.mapping.read(PAYLOAD_AT, payload);
        Ok(Some(Incoming { call, key_bytes, payload_bytes, room }))
    }

    /// For the bookkeeper. `value` is no longer than the call's room. False if the client has
    /// stopped watching, so that the answer must go over the socket.
    pub fn answer(&self, answer: &Answer, value: &[u8]) -> bool {
        let fits = self.write(answer, [value, &[]]);
        debug_assert!(fits, "an answer is short, and `take` has checked the room");
        self.handoff().answer()
    }

    /// For the client, once its call has been answered. `None` if the answer makes no sense.
    pub fn read_answer(&self, out: &mut [u8]) -> Option<Answer> {
        // The next call then need not wait to take them back from the bookkeeper's core.
        FIRST_LINES.iter().for_each(|&line| self.mapping.prefetch_for_write(line));
        let (answer, value_bytes) = self.read()?;
        self.mapping.read(PAYLOAD_AT, out.get_mut(..value_bytes)?);
        Some(answer)
    }

    fn client_cpu(&self) -> &AtomicU32 {
        self.mapping.at(CPU_AT)
    }

    /// False if it does not fit.
    fn write(&self, message: &impl Serialize, [first, second]: [&[u8]; 2]) -> bool {
        let (mut bytes, payload_bytes) = ([0; MESSAGE_BYTES], first.len() + second.len());
        let Ok(message) = postcard::to_slice(message, &mut bytes) else { return false };
        if payload_bytes > Self::PAYLOAD_BYTES {
            return false;
        }
        self.mapping.write(PAYLOAD_AT, first);
        self.mapping.write(PAYLOAD_AT + first.len(), second);
        // The other side keeps loading this line, so it is written last and all at once.
        self.mapping.write(MESSAGE_AT, message);
        self.header.lengths.store(message.len() as u64 | (payload_bytes as u64) << 32, Relaxed);
        true
    }

    /// The message, and the length of its payload, which lies within the mailbox.
    fn read<T: DeserializeOwned>(&self) -> Option<(T, usize)> {
        let lengths = self.header.lengths.load(Relaxed);
        let (message_bytes, payload_bytes) = (lengths as u32 as usize, (lengths >> 32) as usize);
        if payload_bytes > Self::PAYLOAD_BYTES {
            return None;
        }
        let mut bytes = [0; MESSAGE_BYTES];
        let message = bytes.get_mut(..message_bytes)?;
        self.mapping.read(MESSAGE_AT, message);
        Some((postcard::from_bytes(message).ok()?, payload_bytes))
    }
}
