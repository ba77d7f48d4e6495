//! A client's socket, with or without TLS. No call waits.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use rustls::{ServerConfig, ServerConnection};
use socket2::Socket;

use super::backlog::Backlog;

/// The first byte of every handshake.
const HANDSHAKE_RECORD: u8 = 0x16;
/// The most that rustls may have kept of an earlier read, which the next one completes.
const RECORD_BYTES: usize = 18 << 10;
/// How much is encrypted at a time, and so the most that waits here to be sent.
const SEALED_BYTES: usize = 64 << 10;

/// One thread's room for what passes through its transports.
pub struct Buffers {
    /// What was last received is at its front.
    pub received: Vec<u8>,
    sealed_input: Vec<u8>,
    sealed_output: Vec<u8>,
}

impl Buffers {
    pub const READ_BYTES: usize = 64 << 10;

    pub fn new() -> Self {
        Self {
            received: vec![0; Self::READ_BYTES + RECORD_BYTES],
            sealed_input: vec![0; Self::READ_BYTES],
            sealed_output: Vec::new(),
        }
    }
}

enum Layer {
    Plain,
    /// Nothing has come yet, so there is nothing to keep in memory.
    AwaitsHello(Arc<ServerConfig>),
    Tls(Box<ServerConnection>),
}

pub struct Transport {
    /// The list of connections shares it, to hang up on a client that takes too long.
    pub socket: Arc<Socket>,
    layer: Layer,
    /// Records that the socket has not taken yet.
    unsent: Backlog,
}

#[derive(Default)]
pub struct Received {
    /// Of requests, in [`Buffers::received`].
    pub bytes: usize,
    /// From the socket. More may be there only if this is all that was asked for.
    pub raw_bytes: usize,
    /// The client has said in TLS that nothing follows.
    pub is_last: bool,
}

impl Transport {
    pub fn new(socket: Socket, tls: Option<Arc<ServerConfig>>) -> Self {
        let layer = tls.map_or(Layer::Plain, Layer::AwaitsHello);
        Self { socket: socket.into(), layer, unsent: Backlog::default() }
    }

    /// Also if TLS was expected, and the client has begun with something else. **Its caller must
    /// not serve such a client.**
    pub fn is_plain(&self) -> bool {
        matches!(self.layer, Layer::Plain)
    }

    pub fn is_handshaking(&self) -> bool {
        matches!(&self.layer, Layer::Tls(tls) if tls.is_handshaking())
    }

    pub fn is_encrypted(&self) -> bool {
        matches!(&self.layer, Layer::Tls(tls) if !tls.is_handshaking())
    }

    pub fn held_bytes(&self) -> usize {
        self.unsent.held_bytes()
    }

    /// Reads up to `most` bytes from the socket. A breach of TLS is `InvalidData`.
    pub fn receive(&mut self, most: usize, buffers: &mut Buffers) -> io::Result<Received> {
        let room = if self.is_plain() { &mut buffers.received } else { &mut buffers.sealed_input };
        let raw_bytes = match (&*self.socket).read(&mut room[..most]) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Received::default()),
            result => result?,
        };
        let sealed = &buffers.sealed_input[..raw_bytes];
        if let Layer::AwaitsHello(config) = &self.layer {
            if sealed[0] == HANDSHAKE_RECORD {
                let mut tls = ServerConnection::new(config.clone()).map_err(io::Error::other)?;
                tls.set_buffer_limit(None);
                self.layer = Layer::Tls(tls.into());
            } else {
                buffers.received[..raw_bytes].copy_from_slice(sealed);
                self.layer = Layer::Plain;
            }
        }
        let Layer::Tls(tls) = &mut self.layer else {
            return Ok(Received { bytes: raw_bytes, raw_bytes, is_last: false });
        };
        let received = decrypt(tls, sealed, &mut buffers.received);
        // The next part of a handshake, or the alert that tells the client what is wrong.
        let sent = self.send_records(buffers);
        received.and_then(|received| sent.map(|()| received))
    }

    /// Returns how much it has taken, some of which may wait here for [`Transport::flush`].
    pub fn send(&mut self, bytes: &[u8], buffers: &mut Buffers) -> io::Result<usize> {
        if self.is_plain() {
            return send_some(&self.socket, bytes);
        }
        let mut taken = 0;
        for part in bytes.chunks(SEALED_BYTES) {
            let (Layer::Tls(tls), []) = (&mut self.layer, self.unsent.rest()) else { break };
            tls.writer().write_all(part)?;
            self.send_records(buffers)?;
            taken += part.len();
        }
        Ok(taken)
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.rest().is_empty()
    }

    /// Returns how much the socket took.
    pub fn flush(&mut self) -> io::Result<usize> {
        let sent = send_some(&self.socket, self.unsent.rest())?;
        if sent > 0 {
            self.unsent.consume(sent);
        }
        Ok(sent)
    }

    /// Tells a TLS client, if its socket has room, that it has had everything.
    pub fn say_goodbye(&mut self, buffers: &mut Buffers) {
        if let Layer::Tls(tls) = &mut self.layer
            && !tls.is_handshaking()
        {
            tls.send_close_notify();
            let _ = self.send_records(buffers);
        }
    }

    fn send_records(&mut self, buffers: &mut Buffers) -> io::Result<()> {
        let (Layer::Tls(tls), records) = (&mut self.layer, &mut buffers.sealed_output) else {
            return Ok(());
        };
        records.clear();
        while tls.wants_write() {
            tls.write_tls(records)?;
        }
        let sent = if self.has_unsent() { 0 } else { send_some(&self.socket, records)? };
        self.unsent.extend(&records[sent..]);
        Ok(())
    }
}

/// It leaves no plain text inside rustls, since no event would remind us of it.
fn decrypt(tls: &mut ServerConnection, mut sealed: &[u8], room: &mut [u8]) -> io::Result<Received> {
    let mut received = Received { raw_bytes: sealed.len(), ..Received::default() };
    while !sealed.is_empty() && !received.is_last {
        tls.read_tls(&mut sealed)?;
        let state = tls.process_new_packets();
        let state = state.map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
        let end = received.bytes + state.plaintext_bytes_to_read();
        let room = room.get_mut(received.bytes..end).ok_or(ErrorKind::InvalidData)?;
        tls.reader().read_exact(room)?;
        (received.bytes, received.is_last) = (end, state.peer_has_closed());
    }
    Ok(received)
}

fn send_some(socket: &Socket, bytes: &[u8]) -> io::Result<usize> {
    if bytes.is_empty() {
        return Ok(0);
    }
    match socket.send(bytes) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        result => result,
    }
}
